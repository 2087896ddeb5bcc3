"""Files and folders that the tests may not read, even when they run as root."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

import pytest

_CAPABILITY_VERSION_3 = 0x20080522
_OVERRIDES_PERMISSIONS = 0b110  # CAP_DAC_OVERRIDE and CAP_DAC_READ_SEARCH.


@contextlib.contextmanager
def with_modes(modes):
    """Give paths these permissions for the length of a block, and make this thread obey them."""
    if sys.platform == "win32":
        pytest.skip("Windows has no such permissions")
    before = {path: Path(path).stat().st_mode for path in modes}
    for path, mode in modes.items():
        Path(path).chmod(mode)
    try:
        with _without_root_privileges() if os.geteuid() == 0 else contextlib.nullcontext():
            yield
    finally:
        for path, mode in before.items():
            Path(path).chmod(mode)


@contextlib.contextmanager
def _without_root_privileges():
    if sys.platform != "linux":
        pytest.skip("root reads everything")
    libc = ctypes.CDLL(None)
    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
    capabilities = (ctypes.c_uint32 * 6)()  # The first number holds those in effect.
    assert libc.capget(header, capabilities) == 0
    in_effect = capabilities[0]
    capabilities[0] = in_effect & ~_OVERRIDES_PERMISSIONS
    assert libc.capset(header, capabilities) == 0
    try:
        yield
    finally:
        capabilities[0] = in_effect
        assert libc.capset(header, capabilities) == 0
