"""FreeSurfer's MGH and MGZ: a header, the voxels, the scan's parameters, and then free tags."""

import struct
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, footer_dtype, header_dtype

from mbfc.errors import require
from mbfc.io.compression import first_bytes
from mbfc.io.limits import MAX_TRAILING_BYTES, in_mebibytes
from mbfc.io.voxels import VoxelBlock

# The lowest byte of the first number is the version, and the two above it are the intent.
_VERSION = 1


def intent_of(path: Path) -> int:
    """Return the code that says what a file holds: 0 for a scan, 1 for labels, and so on."""
    return int.from_bytes(first_bytes(path, 4)[1:3], "big")


def load(path: Path) -> Any:
    """Return a nibabel image with its voxels read, as float32.

    Its header has the further attribute ``tags``: the bytes that hold command lines, the Talairach
    transform and the like. nibabel's own loader knows no intents, and unpacks the file up to the
    end of the claimed voxels before anything can be checked.
    """
    start = first_bytes(path, DATA_OFFSET)
    require(
        len(start) == DATA_OFFSET and start[3] == _VERSION,
        "the file is damaged or incomplete (it starts with no MGH header). "
        "Copy or convert it again.",
    )
    header_bytes = struct.pack(">i", _VERSION) + start[4 : header_dtype.itemsize]
    header = MGHHeader(header_bytes)
    shape = tuple(int(length) for length in header.get_data_shape())
    block = VoxelBlock(shape, np.dtype(header.get_data_dtype()), DATA_OFFSET)
    with block.opened(path) as stream:
        values = block.read_from(stream)
        parameters = stream.read(footer_dtype.itemsize)
        tags = stream.read(MAX_TRAILING_BYTES + 1)
    require(
        len(tags) <= MAX_TRAILING_BYTES,
        f"the file is damaged: more than {in_mebibytes(MAX_TRAILING_BYTES)} follow its voxels. "
        "Copy or convert it again.",
    )
    header = MGHHeader(header_bytes + parameters)
    image = nib.MGHImage(values, header.get_affine(), header)
    image.header.tags = tags
    return image
