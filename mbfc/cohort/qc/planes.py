"""Cutting a scan in three planes, and turning the cuts into colours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from mbfc.io.geometry import Orientation, voxel_sizes

# From blue through white to red: ColorBrewer's RdBu.
FIELD_COLOURS = ((33, 102, 172), (146, 197, 222), (247, 247, 247), (244, 165, 130), (178, 24, 43))
# The share of the object that lies before the sagittal, coronal and axial cut. These pass beside a
# head's midline, and above its eyes.
_CUT_AT = (0.45, 0.5, 0.6)
_THICK = 1.5  # Slices this much thicker than a pixel are drawn as bands, so that steps show.


@dataclass(frozen=True)
class Planes:
    """Sagittal, coronal and axial planes through a scan, or the one plane of a 2D image.

    Attributes:
        orientation: From the scan's stored axes to RAS.
        cuts: The RAS axis that each plane crosses, and its index there.
        meeting_point: Where the planes meet, as a share of the way along each RAS axis.
        pixels: How many pixels each RAS axis takes, so that proportions are true.
        is_thick: Whether each RAS axis has thick slices.
        size: The side of the square in which each plane is centred.
    """

    orientation: Orientation
    cuts: tuple[tuple[int, int], ...]
    meeting_point: tuple[float, ...]
    pixels: tuple[int, ...]
    is_thick: tuple[bool, ...]
    size: int

    @classmethod
    def through(
        cls,
        is_object: np.ndarray,
        affine: np.ndarray,
        *,
        size: int,
        voxel: Sequence[int] | None = None,
    ) -> "Planes":
        """Choose planes that meet in a stored ``voxel``, or else in the middle of the object."""
        orientation = Orientation.of(affine)
        in_ras = _to_ras(is_object, orientation)
        shape = np.array(in_ras.shape)
        spacing_mm = np.array(orientation.reorder(voxel_sizes(affine)))
        sides_mm = shape * spacing_mm
        pixels = np.round(size * sides_mm / sides_mm[shape > 1].max()).clip(min=1)
        is_thick = spacing_mm > _THICK * spacing_mm[shape > 1].min()
        if voxel is None:
            indices = [_middle(in_ras, axis) for axis in range(3)]
        else:
            to_stored = orientation.index_map(is_object.shape)
            indices = np.linalg.solve(to_stored, [*voxel, 1])[:3].round().astype(int).tolist()
        axes = [in_ras.shape.index(1)] if 1 in in_ras.shape else [0, 1, 2]
        return cls(
            orientation,
            cuts=tuple((axis, indices[axis]) for axis in axes),
            meeting_point=tuple(map(float, np.add(indices, 0.5) / shape)),
            pixels=tuple(map(int, pixels)),
            is_thick=tuple(map(bool, is_thick)),
            size=size,
        )

    def cut(
        self, values: np.ndarray, *, divided_by: np.ndarray | None = None, margin: float = 0.0
    ) -> np.ndarray:
        """Return a stored volume's planes as ``(planes, size, size)``, with right on the right.

        Args:
            values: The volume.
            divided_by: Another, by which the planes are divided before they are resized.
            margin: The value around a plane that does not fill its square.
        """
        squares = []
        for axis, index in self.cuts:
            across, upwards = (other for other in range(3) if other != axis)
            plane = self._plane(values, axis, index)
            if divided_by is not None:
                plane = plane / self._plane(divided_by, axis, index)
            picture = Image.fromarray(np.ascontiguousarray(plane.T[::-1], dtype=np.float32))
            width, height = self.pixels[across], self.pixels[upwards]
            picture = picture.resize((width, picture.height), self._resampling(across))
            picture = picture.resize((width, height), self._resampling(upwards))
            square = Image.new("F", (self.size, self.size), margin)
            square.paste(picture, ((self.size - width) // 2, (self.size - height) // 2))
            squares.append(np.asarray(square))
        return np.array(squares)

    def distances_from_meeting_point(self) -> np.ndarray:
        """Return how many pixels each one lies from that point, in the shape that ``cut`` gives."""
        offsets = np.subtract(self.meeting_point, 0.5) * self.pixels
        from_middle = np.arange(self.size) - (self.size - 1) / 2
        rightwards, upwards = np.meshgrid(from_middle, -from_middle)
        distances = []
        for axis, _ in self.cuts:
            right, up = np.delete(offsets, axis)
            distances.append(np.hypot(rightwards - right, upwards - up))
        return np.array(distances)

    def _plane(self, values: np.ndarray, axis: int, index: int) -> np.ndarray:
        return np.moveaxis(_to_ras(values, self.orientation), axis, 0)[index]

    def _resampling(self, axis: int) -> Image.Resampling:
        return Image.Resampling.NEAREST if self.is_thick[axis] else Image.Resampling.BILINEAR


def white_level(before: np.ndarray, after: np.ndarray) -> float:
    """Return the value at which the one grey scale of a scan and its result ends."""
    is_bright = after >= min(after.mean(), after.max())
    return float(np.percentile([before[is_bright], after[is_bright]], 99)) or 1.0


def grey_pixels(values: np.ndarray, white: float) -> np.ndarray:
    """Return bytes that run from black at 0 to white at ``white``."""
    return (255 * (values / white).clip(0, 1)).astype(np.uint8)


def field_pixels(field: np.ndarray, red: float) -> np.ndarray:
    """Return RGB bytes that run from blue at ``1 / red`` to red at ``red``. NaN is black."""
    level = np.log(field) / np.log(red)
    stops = np.linspace(-1, 1, len(FIELD_COLOURS))
    channels = [np.interp(level, stops, channel) for channel in np.transpose(FIELD_COLOURS)]
    return np.nan_to_num(np.stack(channels, -1)).astype(np.uint8)


def _to_ras(values: np.ndarray, orientation: Orientation) -> np.ndarray:
    return np.flip(values.transpose(orientation.order), orientation.flips)


def _middle(is_object: np.ndarray, axis: int) -> int:
    """Return the index along an RAS axis before which the share ``_CUT_AT`` of the object lies."""
    stack = np.moveaxis(is_object, axis, 0)
    running_total = stack[:, ::2, ::2].sum((1, 2)).cumsum()
    return int(np.searchsorted(running_total, running_total[-1] * _CUT_AT[axis]))
