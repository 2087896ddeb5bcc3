"""Before, field and after, in three planes."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from mbfc.io.geometry import Orientation, voxel_sizes
from mbfc.io.scan import Scan

_DIVERGING = np.array(
    [[33, 102, 172], [146, 197, 222], [247, 247, 247], [244, 165, 130], [178, 24, 43]]
)
_BINS = 64


@dataclass(frozen=True)
class Planes:
    """Square cuts through the object's middle, as ``(planes, size, size)`` arrays.

    ``white`` ends the one grey scale of before and after, and the field's colours span a factor
    of ``reach`` either way.
    """

    before: np.ndarray
    field: np.ndarray
    after: np.ndarray
    white: float
    reach: float


def previews(image: np.ndarray, field: np.ndarray, affine: np.ndarray, size: int) -> Planes:
    """Cut sagittal, coronal and axial planes, in true proportions, with right on the right."""
    turn = Orientation.of(affine)
    spacing = turn.reorder(voxel_sizes(affine))
    image = np.nan_to_num(image, nan=0, posinf=0, neginf=0)
    image, field = (np.flip(v.transpose(turn.order), turn.flips) for v in (image, field))
    bright = image > image.mean()
    side = max(n * s for n, s in zip(image.shape, spacing, strict=True) if n > 1)
    cuts = []
    for axis in [image.shape.index(1)] if 1 in image.shape else range(3):
        others = tuple(a for a in range(3) if a != axis)
        mass = bright.sum(others).cumsum()
        index = int(np.searchsorted(mass, mass[-1] * (0.45, 0.5, 0.6)[axis]))
        extent = [max(1, round(size * image.shape[a] * spacing[a] / side)) for a in others]
        cuts.append(
            [
                _centred(v.take(index, axis), extent, size, fill)
                for v, fill in ((image, 0), (field, np.nan))
            ]
        )
    before, shading = np.array(cuts).swapaxes(0, 1)
    after = before / np.nan_to_num(shading, nan=1)
    inside = after > after.mean()
    if not inside.any():
        return Planes(before, shading, after, max(float(after.max()), 1e-30), 1.25)
    white = float(np.percentile([before[inside], after[inside]], 99))
    reach = float(np.exp(np.nanpercentile(np.abs(np.log(shading[inside])), 99)))
    return Planes(before, shading, after, white, max(reach, 1.25))


def _centred(cut: np.ndarray, extent: list[int], size: int, fill: float) -> np.ndarray:
    picture = Image.fromarray(np.ascontiguousarray(cut.T[::-1], dtype=np.float32))
    canvas = Image.new("F", (size, size), fill)
    resized = picture.resize((extent[0], extent[1]), Image.Resampling.BILINEAR)
    canvas.paste(resized, ((size - extent[0]) // 2, (size - extent[1]) // 2))
    return np.asarray(canvas)


def montage(planes: Planes) -> np.ndarray:
    """Return RGB bytes with a row per plane, and columns for before, field and after."""
    level = np.log(planes.field) / np.log(planes.reach)
    colours = np.stack([np.interp(level, np.linspace(-1, 1, 5), c) for c in _DIVERGING.T], -1)
    before, after = (
        (255 * (values / planes.white).clip(0, 1))[..., None].repeat(3, -1)
        for values in (planes.before, planes.after)
    )
    return np.vstack(np.concatenate([before, np.nan_to_num(colours), after], 2)).astype(np.uint8)  # type: ignore[call-overload]


def draw_comparison(planes: Planes, path: Path) -> None:
    """Save the montage with titles."""
    from matplotlib.figure import Figure

    pixels = montage(planes)
    figure = Figure((7.5, 0.4 + 2.5 * len(planes.before)), layout="constrained")
    panel = figure.subplots()
    panel.imshow(pixels)
    titles = ["Before", f"Field (blue {1 / planes.reach:.2f}, red {planes.reach:.2f})", "After"]
    panel.set_xticks(pixels.shape[1] * np.array([1, 3, 5]) / 6, titles)
    panel.tick_params(bottom=False, left=False, labelbottom=False, labelleft=False, labeltop=True)
    figure.savefig(path, dpi=110)


@dataclass(frozen=True)
class Preview:
    """What the report shows of one scan: about 20 kB."""

    jpeg: bytes
    width: int
    height: int
    histograms: tuple[list[int], list[int]]
    reach: float
    geometry: str

    @classmethod
    def of(cls, image: np.ndarray, field: np.ndarray, scan: Scan) -> "Preview":
        """Summarise the reference volume and its field."""
        planes = previews(image, field, scan.grid, size=176)
        picture, stream = Image.fromarray(montage(planes)), io.BytesIO()
        picture.save(stream, "JPEG", quality=72)
        before, shading = (values[::2, ::2, ::2].ravel() for values in (image, field))
        tissue = before / shading > 0.1 * planes.white
        limits = (0, 1.2 * planes.white)
        first, second = (
            np.histogram(v[tissue], _BINS, limits)[0].tolist() for v in (before, before / shading)
        )
        sizes = " x ".join(f"{size:.3g}" for size in voxel_sizes(scan.grid))
        geometry = f"{' x '.join(map(str, scan.data.shape))} voxels of {sizes} mm"
        return cls(stream.getvalue(), *picture.size, (first, second), planes.reach, geometry)
