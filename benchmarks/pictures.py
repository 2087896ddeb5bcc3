"""Draw before, field and after for every real scan. Figures miss what pictures show at once."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from cases import volume_of
from matplotlib.figure import Figure
from real_cases import shaded_ct
from rows import estimator
from torch import Tensor

from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.read_write import read_scan

_PER_PAGE = 14
Volume = tuple[str, Tensor, np.ndarray]


def volumes(data: Path) -> Iterator[Volume]:
    """Yield each scan, both contrasts of twins, and each CT as if it were T1-weighted."""
    for path in sorted([*data.glob("scans/*.nii.gz"), *data.glob("real/*/*.nii.gz")]):
        name = stem_of(path)
        if path.parent.name == "twins":
            scan = read_scan(path)
            yield from (
                (f"{name} {n}", torch.tensor(scan.series[..., n]), scan.grid) for n in (0, 1)
            )
        elif not name.endswith(("_mask", "_labels")):
            image, affine = volume_of(path)
            yield name, shaded_ct(image, "t1w") if name.endswith("_ct") else image, affine


def draw(page: list[Volume], row: str, path: Path) -> None:
    """Draw two middle slices of each volume. The log field is red above 0 and blue below."""
    figure = Figure((20, 12), layout="constrained")
    panels = figure.subplots(_PER_PAGE // 2, 12).reshape(-1, 2, 3)
    for panel in panels.flat:
        panel.set_axis_off()
    for views, (name, image, affine) in zip(panels, page, strict=False):
        field, sizes = estimator(row)(image, affine, None), voxel_sizes(affine)
        limit = max(0.1, float(field.log().abs().max()))
        grey = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(image, 99.5)}
        colour = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        for view, axis in zip(views, np.argsort(image.shape).tolist(), strict=False):
            wide, high = (size for a, size in enumerate(sizes) if a != axis)
            maps = ((image, grey), (field.log(), colour), (image / field, grey))
            for panel, (values, style) in zip(view, maps, strict=True):
                picture = values.select(axis, image.shape[axis] // 2).T
                panel.imshow(picture, origin="lower", aspect=high / wide, **style)
        views[0, 0].set_title(name, fontsize=9)
        views[0, 1].set_title(f"±{limit:.2f}", fontsize=9)
    figure.savefig(path, dpi=85)


def main() -> None:
    """Write the pages."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder; see docs/results.md")
    parser.add_argument("--row", default="pairfit", help="a method and any NAME=VALUE options")
    parser.add_argument("--output", type=Path, default=Path("runs/pictures"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    found = list(volumes(arguments.data))
    for number, start in enumerate(range(0, len(found), _PER_PAGE), start=1):
        draw(found[start : start + _PER_PAGE], arguments.row, arguments.output / f"{number}.png")


if __name__ == "__main__":
    main()
