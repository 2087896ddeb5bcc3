"""Reading the state dict that ``torch.save`` wrote, without torch and without running its code."""

import pickle
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.errors import MbfcError, require

_NUMPY_TYPES = {
    "FloatStorage": "f4",
    "DoubleStorage": "f8",
    "HalfStorage": "f2",
    "LongStorage": "i8",
}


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
    is_state_dict = isinstance(stored, dict) and all(
        isinstance(value, np.ndarray) for value in stored.values()
    )
    require(is_state_dict, f"{path}: this is no state dict. Give a bundle's model.pt.")
    return dict(stored)


class _Unpickler(pickle.Unpickler):
    """An unpickler that can build only dictionaries and arrays. Any other name is an error.

    Torch writes a zip archive with one folder. In it, ``data.pkl`` describes the tensors, and
    ``data/KEY`` holds the bytes of each storage.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        members = archive.namelist()
        (pickle_name,) = [name for name in members if name.endswith("/data.pkl")]
        super().__init__(archive.open(pickle_name))
        self.archive = archive
        self.folder = pickle_name.removesuffix("data.pkl")
        order_file = f"{self.folder}byteorder"
        is_big_endian = order_file in members and archive.read(order_file) == b"big"
        self.byte_order = ">" if is_big_endian else "<"

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch":  # The class of a storage, which persistent_load is then given.
            return self.byte_order + _NUMPY_TYPES[name]
        stand_ins = {
            ("collections", "OrderedDict"): OrderedDict,
            ("torch._utils", "_rebuild_tensor_v2"): _array_in_storage,
            ("torch._utils", "_rebuild_parameter"): lambda values, *_: values,
        }
        return stand_ins[module, name]

    def persistent_load(self, pid: Any) -> np.ndarray:
        """Read the storage that torch describes as ``("storage", class, key, device, length)``."""
        dtype, key = pid[1:3]
        return np.frombuffer(self.archive.read(f"{self.folder}data/{key}"), dtype)


def _array_in_storage(
    storage: np.ndarray, offset: int, shape: Any, strides: Any, *_: Any
) -> np.ndarray:
    """Copy a tensor out of its storage. Torch counts offset and strides in elements."""
    byte_strides = [stride * storage.itemsize for stride in strides]
    # Given a buffer, NumPy checks that the shape and the strides stay inside it.
    view = np.ndarray(shape, storage.dtype, storage, offset * storage.itemsize, byte_strides)
    return view.astype(storage.dtype.newbyteorder("="))
