"""Small files that claim or unpack to a great deal are refused before that is read."""

import gzip
import resource
import struct
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
import pytest
from builders.files import (
    IMAGE,
    NOISY,
    SERIES,
    write_any,
)
from helpers import (
    QUICK,
    ROOT,
    cli,
    names_in,
    refuses,
    save,
)

import mbfc
from mbfc import MbfcError
from mbfc.io import limits, memory
from mbfc.io.limits import MEBIBYTE
from mbfc.io.read_write import read_scan

MEBIBYTE_OF_ZEROS = gzip.compress(bytes(MEBIBYTE))


@contextmanager
def resource_limit(kind, value):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (value, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


def nifti_header(shape, **fields):
    header = nib.Nifti1Header()
    header.set_data_dtype(np.uint8)
    header.set_data_shape(shape)
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock


# Headers for 1000 x 1000 x 1000 bytes, as they stand before the compressed voxels.
GIGABYTE_HEADERS = {
    "a.nii.gz": gzip.compress(nifti_header((1000, 1000, 1000)) + bytes(4)),
    "a.mgz": gzip.compress(struct.pack(">6i", 1, 1000, 1000, 1000, 1, 0).ljust(284, b"\0")),
    "a.mnc.gz": gzip.compress(
        b"CDF\1"
        + struct.pack(">3I", 0, 10, 3)
        + b"".join(
            struct.pack(">I8sI", 6, name, 1000) for name in (b"xspace", b"yspace", b"zspace")
        )
    ),
    "a.nrrd": b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 1000 1000 1000\nencoding: gzip\n\n",
    "a.mha": b"NDims = 3\nDimSize = 1000 1000 1000\nCompressedData = True\n"
    b"ElementType = MET_UCHAR\nElementDataFile = LOCAL\n",
}


@pytest.mark.parametrize("name", GIGABYTE_HEADERS)
def test_a_scan_beyond_the_memory_limit_is_refused_before_it_is_read(name):
    # The voxels are not there, so that trying to read them would give another error.
    Path(name).write_bytes(GIGABYTE_HEADERS[name] + MEBIBYTE_OF_ZEROS + bytes(10**6))
    saying = [name, "16.0 GB of memory", "MB is available"]
    with resource_limit(resource.RLIMIT_AS, psutil.Process().memory_info().vms + 900_000_000):
        refuses("correct", name, "-o", "out.nii", *QUICK, saying=saying)
        refuses("ants", "-i", name, "-o", "out.nii", saying=saying)


def test_an_image_that_nibabel_loaded_is_checked_against_the_memory_limit():
    Path("a.nii.gz").write_bytes(GIGABYTE_HEADERS["a.nii.gz"] + MEBIBYTE_OF_ZEROS + bytes(10**6))
    address_space = psutil.Process().memory_info().vms + 900_000_000
    with (
        resource_limit(resource.RLIMIT_AS, address_space),
        pytest.raises(MbfcError, match="GB of memory"),
    ):
        mbfc.correct(nib.load("a.nii.gz"))


def test_a_containers_limit_counts(monkeypatch):
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        Path(file).parent.mkdir(exist_ok=True)
        Path(file).write_text("1000000\n")
    monkeypatch.setattr(memory, "_CGROUPS", Path())
    monkeypatch.setattr(psutil, "swap_memory", lambda: type("Swap", (), {"free": 0}))
    with pytest.raises(mbfc.MbfcError, match="160 MB of memory, but 0 MB"):
        memory.check_memory((1000, 100, 100))


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mgz", "a.img.gz", "a.nrrd"])
def test_a_stream_that_goes_on_after_the_voxels_is_refused(name):
    path = write_any(name)
    path.write_bytes(path.read_bytes() + MEBIBYTE_OF_ZEROS * 65)
    refuses("correct", name, "-o", "out.nii", saying=[name, "unpacks to more"])


def test_a_little_after_the_voxels_is_ignored():
    path = write_any("a.nii.gz")
    path.write_bytes(path.read_bytes() + MEBIBYTE_OF_ZEROS)
    np.testing.assert_array_equal(read_scan(path).data, NOISY)


@pytest.mark.parametrize("flag", [b"\1\0\0\0", bytes(4)], ids=["extension", "gap"])
def test_gigabytes_between_header_and_voxels_are_refused(flag):
    start = nifti_header((12, 12, 10), vox_offset=2e9) + flag + struct.pack("<ii", 1999999648, 6)
    Path("a.nii.gz").write_bytes(gzip.compress(start) + MEBIBYTE_OF_ZEROS)
    refuses("correct", "a.nii.gz", "-o", "out.nii", saying=["a.nii.gz", "limit of 64 MiB"])
    refuses("ants", "-i", "a.nii.gz", "-o", "out.nii", saying=["a.nii.gz", "limit of 64 MiB"])


def test_too_many_extensions_are_refused():
    extensions = struct.pack("<ii8x", 16, 6) * 10_001
    header = nifti_header((12, 12, 10), vox_offset=352 + len(extensions))
    Path("a.nii").write_bytes(header + b"\1\0\0\0" + extensions + bytes(1440))
    refuses("correct", "a.nii", "-o", "out.nii", saying=["a.nii", "10,000"])


def test_a_huge_bval_is_refused():
    save("a.nii", SERIES)
    Path("a.bval").write_bytes(b"1000 " * MEBIBYTE)
    refuses("correct", "a.nii", "-o", "out.nii", saying=["a.bval", "limit of 4 MiB"])


def test_a_huge_sidecar_fails_only_its_own_scan():
    save("in/a.nii", IMAGE)
    save("in/b.nii", IMAGE)
    Path("in/a.json").write_bytes(b"{}" + b" " * 16 * MEBIBYTE)
    status, printed = cli("correct", "in", "-o", "out", *QUICK)
    assert status == 1
    assert "limit of 16 MiB" in printed
    assert names_in("out") == ["b.nii"]


def test_the_manual_states_every_limit():
    manual = (ROOT / "docs/limits.md").read_text("utf-8")
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            spelt = limits.in_mebibytes(value) if name.endswith("_BYTES") else f"{value:,}"
            assert spelt in manual, name
