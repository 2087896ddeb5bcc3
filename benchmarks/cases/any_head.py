"""Tests of whether a network carries over to heads unlike IXI's. ``docs/any_head.md`` has them."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from benchmarks.cases.base import Case, Estimator, read_volume
from benchmarks.cases.people import Scan
from benchmarks.cases.scans import ixi_paths, ixi_tissues
from benchmarks.harness.estimators import estimator_for
from mbfc.evaluation import cv
from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import Orientation

_DEEP_MM = 16  # Below the head's surface. That leaves out the scalp.
_IXI_HEADS = 6  # They are much alike, and each takes three runs.
_SLAB_SLICES = 20  # Of 2 mm.

# For each split, patterns of files under DATA, and which of a file's volumes is meant.
_T1W_HEADS = {
    "test": [
        ("scans/head_t1w_1mm", 0),
        ("scans/ms*_t1w", 0),
        ("people/test/scans/*_t1*", 0),
        ("people/test/contrasts/lgg*", 1),
    ],
    "dev": [("people/val/contrasts/lgg*", 1)],
}
_OTHER_HEADS = {
    "test": [
        ("people/test/scans/*_t2w", 0),
        ("people/test/scans/*_epi", 0),
        ("people/test/scans/*_[bm]0", 0),  # Diffusion and perfusion.
        ("people/test/contrasts/*_flair*", 0),
    ],
    "dev": [
        ("people/val/scans/*_t2w", 0),
        ("people/val/scans/*_pd", 0),
        ("people/val/scans/*_[bm]0", 0),
        ("people/val/contrasts/*_flair*", 0),
    ],
}


def any_head_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield heads of other scanners, and IXI's heads stripped of their skull or cut to a slab."""
    for metric, heads in (("left_t1w", _T1W_HEADS), ("left_other", _OTHER_HEADS)):
        for pattern, volume in heads[split]:
            for path in sorted(data.glob(f"{pattern}.nii.gz")):
                yield _left_case(metric, path, volume)
    for path in ixi_paths(data, split)[:_IXI_HEADS]:
        yield Case(stem_of(path), "stripped and slab", partial(_ixi_figures, path))


def _left_case(metric: str, path: Path, volume: int) -> Case:
    """Score how much is left of the field that ``n4`` and ``pairfit`` find on average."""
    scan, (_, affine) = Scan.read(path, volume), read_volume(path)

    def log_field(estimate: Estimator) -> np.ndarray:
        return estimate(torch.from_numpy(scan.image), affine, None).log().numpy()

    @cache
    def reference() -> tuple[np.ndarray, np.ndarray]:
        deep = _deep_tissue(scan)
        fields = [log_field(estimator_for(method))[deep] for method in ("n4", "pairfit")]
        return deep, np.mean(fields, 0)

    def score(estimate: Estimator) -> dict[str, float]:
        deep, wanted = reference()
        return {metric: float((log_field(estimate)[deep] - wanted).std() / wanted.std())}

    return Case(scan.name, metric, score)


def _deep_tissue(scan: Scan) -> np.ndarray:
    """Select the tissue that lies deep in a head. The ends of the scan count as its surface."""
    gap_mm = 6  # The skull is dark, and must not count as air.
    solid = ndimage.gaussian_filter(scan.inside.astype("f4"), gap_mm / scan.spacing) > 0.4
    solid = ndimage.binary_fill_holes(solid)
    depth_mm = ndimage.distance_transform_edt(np.pad(solid, 1), scan.spacing)[1:-1, 1:-1, 1:-1]
    return scan.inside & (depth_mm > _DEEP_MM)


def _ixi_figures(path: Path, estimate: Estimator) -> dict[str, float]:
    """Score how much less even white matter comes out if the method sees only part of the head."""
    image, affine = read_volume(path)
    _, white = ixi_tissues(path)
    labels, _ = read_volume(path.with_name(path.name.replace("T1w", "tissue")))
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(labels.numpy() > 0, iterations=3))
    stripped = image * torch.from_numpy(brain)

    upright = Orientation.of(affine)
    middle = round(float(upright.to_ras(white).nonzero()[:, 2].float().mean()))
    slab = np.s_[..., max(middle - _SLAB_SLICES // 2, 0) : middle + _SLAB_SLICES // 2]
    slab_image, slab_white = upright.to_ras(image)[slab], upright.to_ras(white)[slab]
    slab_affine = affine @ upright.index_map(image.shape)

    whole = image / estimate(image, affine, None)
    from_stripped = image / estimate(stripped, affine, None)
    from_slab = slab_image / estimate(slab_image.contiguous(), slab_affine, None)
    return {
        "cv_whole": 100 * cv(whole, white),
        "cv_stripped": 100 * (cv(from_stripped, white) - cv(whole, white)),
        "cv_slab": 100 * (cv(from_slab, slab_white) - cv(upright.to_ras(whole)[slab], slab_white)),
    }
