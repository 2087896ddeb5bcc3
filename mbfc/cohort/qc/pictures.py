"""What the report shows of one scan, small enough that a thousand fit into one page."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from PIL import Image

from mbfc.cohort.qc.measures.blocks import thinned
from mbfc.cohort.qc.planes import Planes, field_pixels, grey_pixels, white_level

FIELD_RED = 2.0  # Every field's colours run from blue at 1 / FIELD_RED to red at FIELD_RED.
_LARGEST_PLANE = 256  # Pixels. The browser enlarges the pictures.
_SMALLEST_PLANE = 192
_QUALITY = 70  # Of WebP, which takes about half the bytes of JPEG.
_EFFORT = 2  # Of WebP's 0 to 6.
_OUTLINE_COLOUR = (255, 200, 0)
_RING_COLOUR = (0, 230, 255)
_RING_RADIUS = 0.1  # Of a plane's side.
_HISTOGRAM_BINS = 48
_HISTOGRAM_HEIGHT = 100
_HISTOGRAM_SAMPLES = 200_000


@dataclass(frozen=True)
class Pictures:
    """A scan's pictures, each with its planes side by side.

    Attributes:
        files: The content of an image file for each of ``NAMES``. The outline is that of the
            foreground, with any ring, on a clear ground.
        histograms: The foreground's intensities before and after, with the highest bin at 100.
    """

    NAMES: ClassVar[tuple[str, ...]] = ("before", "after", "field", "outline")

    files: dict[str, bytes]
    histograms: list[list[int]]


def draw_pictures(
    image: np.ndarray,
    field: np.ndarray,
    foreground: np.ndarray,
    affine: np.ndarray,
    *,
    through: Sequence[int] | None = None,
) -> Pictures:
    """Draw a scan before and after its correction, on one grey scale.

    Args:
        image: The scan, as ``(I, J, K)``: finite, and nowhere negative.
        field: Its field. It is shown in the foreground only, and at half the size.
        foreground: The voxels that were fitted.
        affine: The grid of all three.
        through: A voxel to show, with a ring round it. Without one, the planes meet in the middle
            of the foreground.
    """
    size = int(np.clip(max(image.shape), _SMALLEST_PLANE, _LARGEST_PLANE))
    planes = Planes.through(foreground, affine, size=size, voxel=through)
    before = np.hstack(list(planes.cut(image)))
    after = np.hstack(list(planes.cut(image, divided_by=field)))
    inside = np.hstack(list(planes.cut(foreground))) > 0.5
    # A field that was recovered from the result is unknown where the scan is 0. This ratio keeps
    # those voxels from bleeding into the foreground's edge.
    shading = np.divide(before, after, out=np.full_like(before, np.nan), where=inside & (after > 0))
    white = white_level(before, after)
    ring = np.zeros_like(inside) if through is None else _ring(planes)
    files = {
        "before": _webp(grey_pixels(before, white)),
        "after": _webp(grey_pixels(after, white)),
        "field": _webp(field_pixels(shading[::2, ::2], FIELD_RED)),
        "outline": _outline(inside, ring),
    }
    return Pictures(files, _histograms(image, field, foreground, white))


def _webp(pixels: np.ndarray) -> bytes:
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "WEBP", quality=_QUALITY, method=_EFFORT)
    return stream.getvalue()


def _ring(planes: Planes) -> np.ndarray:
    """Return the pixels of a ring round the point in which the planes meet."""
    distances = np.hstack(list(planes.distances_from_meeting_point()))
    return np.abs(distances - _RING_RADIUS * planes.size) < 1


def _outline(inside: np.ndarray, ring: np.ndarray) -> bytes:
    """Return a picture of a mask's edge and a ring, in which all else is transparent."""
    padded = np.pad(inside, 1)
    interior = padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
    pixels = np.zeros((*inside.shape, 4), np.uint8)
    pixels[inside & ~interior] = (*_OUTLINE_COLOUR, 255)
    pixels[ring] = (*_RING_COLOUR, 255)
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "WEBP", lossless=True, quality=25, method=_EFFORT)
    return stream.getvalue()


def _histograms(
    image: np.ndarray, field: np.ndarray, foreground: np.ndarray, white: float
) -> list[list[int]]:
    inside = thinned(foreground, _HISTOGRAM_SAMPLES)
    before = thinned(image, _HISTOGRAM_SAMPLES)[inside]
    after = before / thinned(field, _HISTOGRAM_SAMPLES)[inside]
    limits = (0, 1.2 * white)
    counts = np.array(
        [np.histogram(values, _HISTOGRAM_BINS, limits)[0] for values in (before, after)]
    )
    return np.round(_HISTOGRAM_HEIGHT * counts / max(counts.max(), 1)).astype(int).tolist()
