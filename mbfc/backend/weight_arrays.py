"""Reading the state dict that ``torch.save`` wrote, without torch and without running its code."""

import pickle
import zipfile
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.errors import MbfcError, require

_TYPES = {"FloatStorage": "<f4", "DoubleStorage": "<f8", "HalfStorage": "<f2", "LongStorage": "<i8"}


def read_arrays(path: str | Path) -> dict[str, np.ndarray]:
    """Return a file's tensors by name."""
    require(Path(path).is_file(), f"{path}: no such file. Check the path of the weights.")
    try:
        with zipfile.ZipFile(path) as archive:
            stored = _Unpickler(archive).load()
    except Exception as error:  # Zip and pickle raise many classes, and each means the same.
        raise MbfcError(
            f"{path}: this is damaged, or holds more than tensors. Give a plain state dict."
        ) from error
    require(
        isinstance(stored, dict) and all(isinstance(v, np.ndarray) for v in stored.values()),
        f"{path}: this is no state dict. Give a bundle's model.pt.",
    )
    return dict(stored)


class _Unpickler(pickle.Unpickler):
    """It can build dictionaries and arrays. Any other name in the file is an error."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        (name,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
        super().__init__(archive.open(name))
        self.archive, self.folder, self.order = archive, name.removesuffix("data.pkl"), "<"
        with suppress(KeyError):
            self.order = ">" if archive.read(self.folder + "byteorder") == b"big" else "<"

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch":
            return _TYPES[name].replace("<", self.order)
        return {
            ("collections", "OrderedDict"): OrderedDict,
            ("torch._utils", "_rebuild_tensor_v2"): _array,
            ("torch._utils", "_rebuild_parameter"): lambda values, *_: values,
        }[module, name]

    def persistent_load(self, pid: Any) -> np.ndarray:
        _, dtype, key, *_ = pid
        return np.frombuffer(self.archive.read(f"{self.folder}data/{key}"), dtype)


def _array(storage: np.ndarray, offset: int, shape: Any, strides: Any, *_: Any) -> np.ndarray:
    steps = [stride * storage.itemsize for stride in strides]
    # Given a buffer, NumPy checks that the shape and the strides stay inside it.
    view = np.ndarray(shape, storage.dtype, storage, offset * storage.itemsize, steps)
    return view.astype(storage.dtype.newbyteorder("="))
