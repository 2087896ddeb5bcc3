"""Scoring one scan against the files of truth that lie beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mbfc.backend.arrays import to_tensor
from mbfc.correction.scans import estimate_scan, reference_of
from mbfc.errors import naming, require
from mbfc.evaluation import metrics
from mbfc.io.discovery.companions import companion_of
from mbfc.io.masks import aligned
from mbfc.io.read_write import read_scan
from mbfc.io.scan import Scan
from mbfc.methods.base import Method
from mbfc.numerics.masks import otsu_mask, otsu_thresholds


@dataclass(frozen=True)
class _Truth:
    """What is known about a scan, each on its grid and from the file with that tag."""

    tissue: Tensor | None
    clean: Tensor | None
    field: Tensor | None


def score_scan(
    path: Path,
    methods: Mapping[str, Method],
    *,
    grey_labels: Sequence[int],
    white_labels: Sequence[int],
) -> list[dict[str, Any]]:
    """Return a row of scores for the raw scan, as the method ``none``, and one for each method.

    The metrics depend on the files beside the scan. ``_tissue`` gives CV, CJV, CNR and Dice,
    ``_clean`` gives PSNR and SSIM, and ``_field`` gives the field's error.
    """
    scan = read_scan(path)
    truth = _Truth(
        tissue=_read_companion(path, "tissue", scan),
        clean=_read_companion(path, "clean", scan),
        field=_read_companion(path, "field", scan),
    )
    with naming(path):
        image = torch.from_numpy(reference_of(scan)).nan_to_num(nan=0, posinf=0, neginf=0)
        inside = _object_mask(image, truth)

        def row_for(method_name: str, field: Tensor) -> dict[str, Any]:
            corrected = image / field
            row: dict[str, Any] = {"method": method_name}
            if truth.tissue is not None:
                row |= _tissue_scores(corrected, truth.tissue, grey_labels, white_labels)
            if truth.clean is not None:
                row["psnr"] = metrics.psnr(corrected, truth.clean, inside)
                row["ssim"] = metrics.ssim(corrected, truth.clean, inside)
            if truth.field is not None:
                row["field_error"] = metrics.field_error(field, truth.field, inside)
            return row

        rows = [row_for("none", torch.ones_like(image))]
        for name, method in methods.items():
            rows.append(row_for(name, to_tensor(estimate_scan(method, scan).field)))
    return rows


def _read_companion(path: Path, tag: str, scan: Scan) -> Tensor | None:
    companion = companion_of(path, [tag])
    if not companion:
        return None
    with naming(companion):
        return torch.from_numpy(aligned(read_scan(companion), scan).copy())


def _object_mask(image: Tensor, truth: _Truth) -> Tensor:
    """Return the voxels in which images and fields are compared, from the best source at hand."""
    if truth.tissue is not None:
        return truth.tissue > 0
    if truth.clean is not None:
        return otsu_mask(truth.clean, classes=3)
    require(
        truth.field is not None,
        "no _tissue, _clean or _field file lies beside it. See mbfc evaluate --help.",
    )
    return otsu_mask(image, classes=3)


def _tissue_scores(
    image: Tensor, tissue: Tensor, grey_labels: Sequence[int], white_labels: Sequence[int]
) -> dict[str, float]:
    grey = torch.from_numpy(np.isin(tissue, grey_labels))
    white = torch.from_numpy(np.isin(tissue, white_labels))
    require(grey.any() and white.any(), "its tissue map lacks the --grey or --white labels.")
    return {
        "cv_gm": metrics.cv(image, grey),
        "cv_wm": metrics.cv(image, white),
        "cjv": metrics.cjv(image, grey, white),
        "cnr": metrics.cnr(image, grey, white),
        **threshold_dice(image, grey, white),
    }


def threshold_dice(image: Tensor, grey: Tensor, white: Tensor) -> dict[str, float]:
    """Segment the true grey and white matter with Otsu's threshold, and return each one's Dice.

    This segmenter is fixed and cannot model a field, so its Dice shows only the image's quality.
    """
    brain = grey | white
    bright = image > otsu_thresholds(image[brain])[0]
    white_is_brighter = image[white].mean() > image[grey].mean()
    found_white = bright if white_is_brighter else ~bright
    return {
        "dice_gm": metrics.dice(brain & ~found_white, grey),
        "dice_wm": metrics.dice(brain & found_white, white),
    }
