"""The figure that ``mbfc demo`` draws: before, field and after, in three planes."""

from pathlib import Path

import numpy as np

from mbfc.cohort.qc.planes import Planes, field_pixels, grey_pixels, white_level

_PLANE_PIXELS = 320
_LEAST_RED = 1.25  # A fainter field is not stretched to the full range of colours.


def draw_comparison(image: np.ndarray, field: np.ndarray, affine: np.ndarray, path: Path) -> None:
    """Save a figure of an ``(I, J, K)`` image and its field, with a row for each plane."""
    from matplotlib.figure import Figure

    image = np.nan_to_num(image, nan=0, posinf=0, neginf=0)
    planes = Planes.through(image > image.mean(), affine, size=_PLANE_PIXELS)
    before = np.vstack(list(planes.cut(image)))
    shading = np.vstack(list(planes.cut(field, margin=np.nan)))
    after = before / np.nan_to_num(shading, nan=1)
    white = white_level(before, after)
    log_range = np.nanpercentile(np.abs(np.log(shading[after >= after.mean()])), 99)
    red = max(float(np.exp(log_range)), _LEAST_RED)
    columns = [
        np.dstack([grey_pixels(before, white)] * 3),
        field_pixels(shading, red),
        np.dstack([grey_pixels(after, white)] * 3),
    ]

    figure = Figure((7.5, 0.4 + 2.5 * len(planes.cuts)), layout="constrained")
    panel = figure.subplots()
    panel.imshow(np.hstack(columns))
    titles = ["Before", f"Field (blue {1 / red:.2f}, red {red:.2f})", "After"]
    panel.set_xticks(_PLANE_PIXELS * (np.arange(3) + 0.5), titles)
    panel.tick_params(bottom=False, left=False, labelbottom=False, labelleft=False, labeltop=True)
    figure.savefig(path, dpi=110)
