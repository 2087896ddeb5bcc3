"""A scan in memory, and the checks that every format shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.errors import require
from mbfc.io.discovery.kinds import ScanType
from mbfc.io.limits import MAX_VOXELS
from mbfc.io.memory import check_memory

_BEST_COMPRESSION = 1100  # Deflate cannot do better than 1032 to 1.
# The messages for images that have no single magnitude in each voxel.
COLOUR = "this is a colour image. Convert it to one grey channel first."
COMPLEX = "this is a complex image. Correct its magnitude, and give that field to mbfc apply."


@dataclass(frozen=True)
class Scan:
    """Voxels with their place in space.

    Attributes:
        data: Float32 or complex64 values, indexed (x, y), (x, y, z) or (x, y, z, volume, ...).
        affine: From the first three indices to RAS millimetres. ``None`` for a bare array.
        name: What messages call it.
        header: What its format needs to write it back.
        path: The file or folder it came from.
        bvals: The b-values that the format itself holds.
        warnings: What the reader wants the user to know.
        bvecs: The RAS direction that goes with each of those b-values.
        scan_type: What kind of scan it is.
        unit_mm: The length of the unit in which its header states the affine.
        step_s: The time between volumes.
    """

    data: np.ndarray
    affine: np.ndarray | None
    name: str
    header: Any = None
    path: Path | None = None
    bvals: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    bvecs: np.ndarray | None = None
    scan_type: ScanType = ScanType()  # noqa: RUF009
    unit_mm: float = 1.0
    step_s: float | None = None

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The three spatial lengths, of which the last is 1 for a 2D image."""
        return (*self.data.shape, 1, 1)[:3]

    @property
    def series(self) -> np.ndarray:
        """The voxels as (x, y, z, volume). Any further axes are folded into the fourth."""
        return self.data.reshape(*self.grid_shape, -1, order="F")

    @property
    def grid(self) -> np.ndarray:
        """The affine, or the identity where there is none."""
        return np.eye(4) if self.affine is None else self.affine

    def spatial(self, values: np.ndarray) -> np.ndarray:
        """Give one volume on this grid as many spatial axes as the scan has: two, or three."""
        return values.reshape(self.data.shape[:3])

    def divided_by(self, field: np.ndarray, *, in_place: bool = False) -> np.ndarray:
        """Divide every volume by a field on this grid, perhaps in the scan's own memory."""
        later_axes = (1,) * (self.data.ndim - 3)
        field = field.reshape(self.data.shape[:3] + later_axes)
        result = self.data if in_place else np.empty_like(self.data)
        return np.divide(self.data, field, out=result)


def check_size(
    shape: Sequence[int], *, itemsize: int = 0, has: int | None = None, packed: bool = False
) -> None:
    """Refuse a header's claim before anything is allocated for it.

    Args:
        shape: What the header claims.
        itemsize: The bytes of one stored voxel, or 0 if the voxels are in memory already.
        has: The bytes in the file, if it must hold every voxel.
        packed: The file is compressed.
    """
    shape = tuple(int(length) for length in shape)
    require(
        len(shape) >= 2 and min(shape) >= 1,
        f"the header gives the shape {shape}, which is no image. Give a slice, volume or series.",
    )
    require(
        prod(shape) <= MAX_VOXELS,
        f"the header claims {prod(shape):,} voxels {shape}, above the limit of {MAX_VOXELS:,}. "
        "If the file is not damaged, split or crop it.",
    )
    if has is not None:
        claimed_bytes = prod(shape) * itemsize
        most_bytes = has * _BEST_COMPRESSION if packed else has
        require(
            claimed_bytes <= most_bytes,
            f"the file is damaged: its header claims {claimed_bytes:,} bytes of voxels, which its "
            f"{has:,} bytes cannot hold. Copy or convert it again.",
        )
    if itemsize:
        check_memory(shape, itemsize)


def as_grey(values: np.ndarray) -> np.ndarray:
    """Drop a last axis that holds grey or equal RGB values, and perhaps alpha. Refuse colour."""
    channel_count = values.shape[-1]
    colours = values[..., :1] if channel_count == 2 else values[..., :3]
    require(channel_count <= 4 and (colours == colours[..., :1]).all(), COLOUR)
    return np.array(values[..., 0])


def as_float32(values: np.ndarray) -> np.ndarray:
    """Return voxels as float32 or complex64, sharing their memory where torch can use it."""
    if values.dtype.names:  # NIfTI's RGB.
        values = as_grey(np.stack([values[name] for name in values.dtype.names], -1))
        require(values.any(), "this colour image is blank. Check the conversion that made it.")
    require(
        values.dtype.kind in "biufc",
        f"voxels of type {values.dtype} are not numbers. Give intensities.",
    )
    dtype = np.complex64 if values.dtype.kind == "c" else np.float32
    runs_backwards = min(values.strides, default=0) < 0
    if runs_backwards or not values.flags.writeable:
        return values.astype(dtype, order="F")
    return np.asarray(values, dtype=dtype)
