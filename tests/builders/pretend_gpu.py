"""A pretended GPU, which finds the mistakes that a real one would refuse.

Within ``with PretendGPU() as gpu``, a tensor can be moved to any device. Its values stay in the
CPU's memory, but its storage is tagged, it reports ``GPU`` as its device, and whatever is computed
from it is tagged too. ``gpu.mistakes`` collects what CUDA or Apple's MPS would raise an error for:

- an operation on tensors of both devices
- a tensor on the GPU that is read as a NumPy array
- float64 on the GPU, and two operations for which MPS has no kernel

It says nothing of a real GPU's numbers, memory or speed. Torch's meta device cannot do this job,
since our code branches on values.
"""

import traceback
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode

import mbfc

GPU = torch.device("mps:0")
CPU = torch.device("cpu")
_PACKAGE = str(Path(mbfc.__file__).parent)
_MISSING_ON_MPS = {"take", "linalg_eigh"}
# These take tensors of both devices, and their result lies where their first argument does.
_FOLLOW_FIRST_ARGUMENT = {"copy_", "expand_as", "reshape_as", "view_as"}
# Torch's own bookkeeping, as when a module is moved.
_PASSED_THROUGH = {"__set__", "_parse_to", "_has_compatible_shallow_copy_type"}


def _tensors_in(value):
    if isinstance(value, torch.Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors_in(item)]
    return []


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()


def on_gpu(tensor):
    return getattr(_storage(tensor), "is_on_pretended_gpu", False)


def _destination(name, args, kwargs):
    """The device that a call asks for, or ``None``."""
    if name == "cpu":
        return CPU
    if kwargs.get("device") is not None:
        return torch.device(kwargs["device"])
    if name in ("to", "type_as") and len(args) > 1:
        if isinstance(args[1], torch.Tensor):
            return GPU if on_gpu(args[1]) else CPU
        if isinstance(args[1], str | torch.device):
            return torch.device(args[1])
    return None


def _tensors_that_must_agree(name, args, tensors):
    """The arguments of an operation that have to lie on one device."""
    if name == "__getitem__" and on_gpu(args[0]):
        return []  # A tensor on the GPU takes indices from the CPU, but not the reverse.
    if name == "__setitem__":
        if not _tensors_in(args[1]):
            return []  # Assigning to a plain slice is a copy, which may cross.
        if on_gpu(args[0]):
            tensors = _tensors_in([args[0], args[2]])
    return [tensor for tensor in tensors if tensor.ndim > 0 or on_gpu(tensor)]  # Scalars may cross.


class PretendGPU(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.mistakes = set()
        self.operations = set()  # The names of all that ran on the GPU.

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        if name in _PASSED_THROUGH:
            return function(*args, **kwargs)
        if name == "__get__" and getattr(function.__self__, "__name__", "") == "device":
            return GPU if on_gpu(args[0]) else CPU

        tensors = _tensors_in([args, kwargs])
        destination = _destination(name, args, kwargs)
        if destination is not None:
            return self._move(function, args, kwargs, tensors, to_gpu=destination.type != "cpu")
        if name in _FOLLOW_FIRST_ARGUMENT:
            tensors = tensors[:1]
        if not any(map(on_gpu, tensors)):
            return function(*args, **kwargs)

        self.operations.add(name)
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            self._note("a tensor on the GPU is read by NumPy")
        if name in _MISSING_ON_MPS:
            self._note(f"MPS has no {name}")
        if not all(map(on_gpu, _tensors_that_must_agree(name, args, tensors))):
            self._note(f"{name} mixes devices")
        return self._tagged(function(*args, **kwargs))

    def _move(self, function, args, kwargs, sources, *, to_gpu):
        """Run a call that names a device on the CPU, and place its result."""
        args = [CPU if isinstance(value, str | torch.device) else value for value in args]
        if "device" in kwargs:
            kwargs = kwargs | {"device": CPU}
        result = function(*args, **kwargs)
        if not isinstance(result, torch.Tensor):
            return result
        # A real move copies. Here the result may still be its source, or a NumPy array's memory.
        is_source = any(_storage(result) is _storage(source) for source in sources)
        if on_gpu(result) != to_gpu and (is_source or not _storage(result).resizable()):
            result = result.clone()
        return self._tagged(result) if to_gpu else result

    def _tagged(self, result):
        for tensor in _tensors_in(result):
            _storage(tensor).is_on_pretended_gpu = True
            if tensor.dtype in (torch.float64, torch.complex128):
                self._note("MPS has no float64")
        return result

    def _note(self, mistake):
        """Record a mistake with the last line of mbfc that led to it."""
        frames = [frame for frame in traceback.extract_stack() if _PACKAGE in frame.filename]
        places = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames[-2:]]
        self.mistakes.add(" ".join([mistake, *places]))
