"""Scoring one scan against whatever truth lies beside it."""

from collections.abc import Mapping, Sequence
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
from mbfc.methods.base import Method
from mbfc.numerics.masks import otsu_mask, otsu_thresholds


def threshold_dice(image: Tensor, grey: Tensor, white: Tensor) -> dict[str, float]:
    """Dice of one fixed segmenter: Otsu's threshold, within the true grey and white matter."""
    brain = grey | white
    bright = image > otsu_thresholds(image[brain])[0]
    found = bright if image[white].mean() > image[grey].mean() else ~bright
    return {
        "dice_gm": metrics.dice(brain & ~found, grey),
        "dice_wm": metrics.dice(brain & found, white),
    }


def score_scan(
    path: Path,
    methods: Mapping[str, Method],
    grey_labels: Sequence[int],
    white_labels: Sequence[int],
) -> list[dict[str, Any]]:
    """Return a row of figures for the raw scan, as method ``none``, and for each method."""
    scan = read_scan(path)
    truth: dict[str, Tensor] = {}
    for tag in ("tissue", "clean", "field"):
        if beside := companion_of(path, [tag]):
            with naming(beside):
                truth[tag] = torch.from_numpy(aligned(read_scan(beside), scan).copy())
    with naming(path):
        require(
            truth, "no _tissue, _clean or _field file lies beside it. See mbfc evaluate --help."
        )
        image = torch.from_numpy(reference_of(scan)).nan_to_num(0, 0, 0)
        inside = (
            truth["tissue"] > 0 if "tissue" in truth else otsu_mask(truth.get("clean", image), 3)
        )
        rows = []
        for name in ("none", *methods):
            field = (
                torch.ones_like(image)
                if name == "none"
                else to_tensor(estimate_scan(methods[name], scan).field)
            )
            corrected, row = image / field, dict[str, Any](method=name)
            if "tissue" in truth:
                grey, white = (
                    torch.from_numpy(np.isin(truth["tissue"], v))
                    for v in (grey_labels, white_labels)
                )
                require(
                    grey.any() and white.any(), "its tissue map lacks the --grey or --white labels."
                )
                row |= {"cv_gm": metrics.cv(corrected, grey), "cv_wm": metrics.cv(corrected, white)}
                row |= {
                    "cjv": metrics.cjv(corrected, grey, white),
                    "cnr": metrics.cnr(corrected, grey, white),
                }
                row |= threshold_dice(corrected, grey, white)
            if "clean" in truth:
                row["psnr"] = metrics.psnr(corrected, truth["clean"], inside)
                row["ssim"] = metrics.ssim(corrected, truth["clean"], inside)
            if "field" in truth:
                row["field_error"] = metrics.field_error(field, truth["field"], inside)
            rows.append(row)
    return rows
