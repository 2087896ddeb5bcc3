"""Where the slices lie in an image that holds a whole volume as tiles.

Siemens calls such an image a mosaic, and United Imaging a grid.
"""

import re
from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
import pydicom

from mbfc.errors import require
from mbfc.io.formats.dicom.attributes import Attributes

_SIEMENS_TILE_COUNT = (0x0019, 0x100A)
_SIEMENS_SLICE_TIMES = (0x0019, 0x1029)
# The series header, which holds the protocol as text. XA moved it.
_SIEMENS_PROTOCOLS = ((0x0029, 0x1020), (0x0021, 0x1019))
_SIEMENS_3D = 4
_UIH_TILE_COUNT = (0x0065, 0x1050)
_UIH_TILES = (0x0065, 0x1051)

_ASSUMED_DIRECTION = (
    "this mosaic has lost the direction of its slices, so Siemens' usual one is assumed. Check "
    "that the output is not mirrored."
)


@dataclass(frozen=True)
class Tiling:
    """The layout of a tiled image.

    Attributes:
        down: The number of rows of tiles.
        across: The number of columns of tiles.
        positions: The LPS position of each slice's first pixel, row by row. It is empty if the
            header that would give them is lost.
        warnings: What had to be assumed.
    """

    down: int = 1
    across: int = 1
    positions: tuple[np.ndarray, ...] = ()
    warnings: tuple[str, ...] = ()

    def cut(self, pixels: np.ndarray) -> list[np.ndarray]:
        """Return the slices of an image that is indexed (row, column)."""
        require(self.positions, _lost_header("Siemens"))
        rows = pixels.shape[0] // self.down
        columns = pixels.shape[1] // self.across
        slices = []
        for index in range(len(self.positions)):
            top = index // self.across * rows
            left = index % self.across * columns
            slices.append(pixels[top : top + rows, left : left + columns])
        return slices


def tiling_of(frame: Attributes, steps: np.ndarray, spacing_mm: float) -> Tiling | None:
    """Return the layout of a frame that is marked as tiled, and ``None`` for a plain slice.

    Args:
        frame: Its attributes.
        steps: The LPS moves to the next column and to the next row, of shape ``(2, 3)``.
        spacing_mm: The distance between slices.
    """
    if "MOSAIC" in frame.image_type:
        return _siemens_tiling(frame, steps, spacing_mm)
    has_uih_tiles = frame.maker == "uih" and (frame.number(_UIH_TILE_COUNT) or 0) > 1
    if "VFRAME" in frame.image_type or has_uih_tiles:
        return _uih_tiling(frame)
    return None


def _siemens_tiling(frame: Attributes, steps: np.ndarray, spacing_mm: float) -> Tiling | None:
    """The tiles form a square, whose position is that of one large slice with the same middle."""
    shape = np.array([frame.dataset.Columns, frame.dataset.Rows])
    count = _count_in_image_header(frame)
    if not count:
        if not frame.is_classic or _is_as_acquired(frame):
            return None  # The scanner has unpacked the mosaic, and left the word.
        count = _count_in_protocol(frame)
        if count and (shape % ceil(sqrt(count))).any():
            count = 0
    position = frame.numbers("ImagePositionPatient")
    if not 0 < count <= shape.prod() or position is None:
        return Tiling()

    across = ceil(sqrt(count))
    first = position + (across - 1) / 2 * (shape // across) @ steps
    normal = np.cross(*steps)
    normal /= np.linalg.norm(normal)
    direction, warnings = _slice_direction(frame, normal)
    if direction @ normal < 0:
        normal = -normal
    positions = tuple(first + index * spacing_mm * normal for index in range(count))
    return Tiling(across, across, positions, warnings)


def _count_in_image_header(frame: Attributes) -> int:
    """Return the number of tiles from the first place in which it is left, or 0."""
    stated = frame.csa_numbers("NumberOfImagesInMosaic")
    if stated is not None and stated[0]:
        return int(stated[0])
    count = frame.number(_SIEMENS_TILE_COUNT, "<u2")
    if count:
        return int(count)
    slice_times = frame.numbers(_SIEMENS_SLICE_TIMES, "<f8")
    return 0 if slice_times is None else len(slice_times)


def _count_in_protocol(frame: Attributes) -> int:
    count = _protocol_number(frame, "sSliceArray.lSize")
    if _protocol_number(frame, "sKSpace.ucDimension") == _SIEMENS_3D:  # It counts slabs then.
        count *= _protocol_number(frame, "sKSpace.lImagesPerSlab")
    return int(count)


def _is_as_acquired(frame: Attributes) -> bool:
    """Say whether an image has the size of one acquired slice, and so cannot hold several."""
    matrix = frame.numbers("AcquisitionMatrix")
    return matrix is not None and matrix.max() == max(frame.dataset.Rows, frame.dataset.Columns)


def _slice_direction(frame: Attributes, normal: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return roughly the direction from the first tile to the last, and any warning."""
    stated = frame.csa_numbers("SliceNormalVector")
    if stated is not None:
        return stated, ()
    # Siemens numbers slices to the left, the back or the head, unless the protocol reverses that.
    axis = int(np.abs(normal).argmax())
    usual = np.eye(3)[axis]
    if not _protocol_number(frame, "sSliceArray.lSize"):
        return usual, (_ASSUMED_DIRECTION,)
    plane = ("Sag", "Cor", "Tra")[axis]
    is_reversed = _protocol_number(frame, f"sSliceArray.ucImageNumb{plane}")
    return (-usual if is_reversed else usual), ()


def _protocol_number(frame: Attributes, name: str) -> int:
    """Return a whole number of Siemens' protocol, which leaves out those that are 0."""
    pattern = re.compile(re.escape(name) + r"\s*=\s*(0x[0-9a-fA-F]{1,8}|[1-9][0-9]{0,8})")
    for tag in _SIEMENS_PROTOCOLS:
        match = pattern.search(frame.text(tag))
        if match:
            return int(match[1], base=0)
    return 0


def _uih_tiling(frame: Attributes) -> Tiling:
    """The grid has no more rows than it needs, and the header lists each tile."""
    tiles = frame.get(_UIH_TILES, ())
    if isinstance(tiles, bytes):
        tiles = pydicom.values.convert_SQ(tiles, is_implicit_VR=True, is_little_endian=True)
    positions = tuple(
        np.array(tile.ImagePositionPatient, float)
        for tile in tiles
        if "ImagePositionPatient" in tile
    )
    count = len(positions)
    stated_count = frame.number(_UIH_TILE_COUNT)
    require(count and stated_count in (None, count), _lost_header("United Imaging"))
    across = ceil(sqrt(count))
    return Tiling(ceil(count / across), across, positions)


def _lost_header(maker: str) -> str:
    return f"this mosaic has lost its {maker} header. Anonymise it without removing private tags."
