"""Draw the scan, the field and the result for every real scan. Pictures show what scores miss."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.cases.base import Estimator, read_volume
from benchmarks.cases.real import ct_as_mri, read_two_contrasts
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.estimators import estimator_for
from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import voxel_sizes

_ROWS, _VOLUMES_PER_ROW = 7, 2
_VIEWS, _PANELS_PER_VIEW = 2, 3


class NamedVolume(NamedTuple):
    """An ``(I, J, K)`` image with its title and its affine."""

    name: str
    image: Tensor
    affine: np.ndarray
    mask: Tensor | None = None


def real_volumes(data: Path) -> Iterator[NamedVolume]:
    """Yield each scan, both contrasts where a file has two, and each CT as if it were T1w.

    A scan that has a mask or labels comes a second time, with those as its mask.
    """
    patterns = ("scans/*.nii.gz", "real/*/*.nii.gz", "people/test/*/*.nii.gz")
    for path in sorted(path for pattern in patterns for path in data.glob(pattern)):
        name = stem_of(path)
        if path.parent.name == "twins":
            first, second, affine = read_two_contrasts(path)
            yield NamedVolume(f"{name} 0", first, affine)
            yield NamedVolume(f"{name} 1", second, affine)
        elif name.endswith("_ct"):
            hounsfield, affine = read_volume(path)
            yield NamedVolume(name, ct_as_mri(hounsfield, "t1w"), affine)
        elif not name.endswith(("_mask", "_labels")):
            image, affine = read_volume(path)
            yield NamedVolume(name, image, affine)
            for ending in ("mask", "labels"):
                mask_path = path.with_name(f"{name}_{ending}.nii.gz")
                if mask_path.exists():
                    mask = read_volume(mask_path)[0] > 0
                    yield NamedVolume(f"{name}, masked", image, affine, mask)


def draw_page(volumes: Sequence[NamedVolume], estimate: Estimator, path: Path) -> None:
    """Draw as many volumes as fit on one page."""
    figure = Figure((20, 12), layout="constrained")
    panels = figure.subplots(_ROWS, _VOLUMES_PER_ROW * _VIEWS * _PANELS_PER_VIEW)
    for panel in panels.flat:
        panel.set_axis_off()
    for volume, views in zip(volumes, panels.reshape(-1, _VIEWS, _PANELS_PER_VIEW), strict=False):
        _draw_volume(volume, estimate(volume.image, volume.affine, volume.mask), views)
    figure.savefig(path, dpi=85)


def _draw_volume(volume: NamedVolume, field: Tensor, views: Sequence[Sequence[Axes]]) -> None:
    """Draw the middle slice across the two shortest axes. A field above 1 is red."""
    image = volume.image
    limit = max(0.1, float(field.log().abs().max()))
    grey = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(image, 99.5)}
    colour = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    maps = ((image, grey), (field.log(), colour), (image / field, grey))
    shortest_axes = np.argsort(image.shape)[:_VIEWS].tolist()
    for panels, axis in zip(views, shortest_axes, strict=True):
        width_mm, height_mm = np.delete(voxel_sizes(volume.affine), axis)
        for panel, (values, style) in zip(panels, maps, strict=True):
            picture = values.select(axis, image.shape[axis] // 2).T
            panel.imshow(picture, origin="lower", aspect=height_mm / width_mm, **style)
    views[0][0].set_title(volume.name, fontsize=9)
    views[0][1].set_title(f"±{limit:.2f}", fontsize=9)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = parser_for(__doc__)
    parser.add_argument(
        "--corrector", default="pairfit", help="a method and any NAME=VALUE options"
    )
    parser.add_argument("--output", type=Path, default=Path("runs/pictures"), help="a folder")
    arguments = parser.parse_args(argv)
    arguments.output.mkdir(parents=True, exist_ok=True)
    estimate = estimator_for(arguments.corrector)
    volumes = list(real_volumes(arguments.data))
    per_page = _ROWS * _VOLUMES_PER_ROW
    for page, start in enumerate(range(0, len(volumes), per_page), start=1):
        draw_page(volumes[start : start + per_page], estimate, arguments.output / f"{page}.png")


if __name__ == "__main__":
    main()
