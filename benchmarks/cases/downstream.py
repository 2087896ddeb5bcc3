"""What comes after a correction: segmenting tissues, radiomics, and comparing two visits.

Every case hands the estimator a mask of the brain or the body, which it may use or ignore.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import RandomState
from scipy import ndimage, stats
from scipy.cluster.vq import kmeans2
from skimage.feature import graycomatrix, graycoprops

from benchmarks.cases.base import STRONG_FIELD, Case, Estimator, read_volume
from benchmarks.cases.scans import ixi_paths
from mbfc.evaluation import cv, dice
from mbfc.io.formats.names import stem_of, with_tag
from mbfc.io.geometry import voxel_sizes
from mbfc.io.read_write import read_scan
from mbfc.numerics.masks import automatic_foreground
from mbfc.simulation.fields import random_field

# Labels of IXI's tissue maps, which are model-labelled.
_GREY_LABELS = (2, 4, 5)
_WHITE_LABELS = (3, 6, 7)
_CEREBRAL_WHITE_LABEL = 3
_LIVER_LABEL = 1
_GREY_CLASS, _WHITE_CLASS = 1, 2  # Of a T1-weighted brain's three classes. The darkest is fluid.
_GREY_LEVELS = 32
_TEXTURES = ("contrast", "dissimilarity", "homogeneity", "ASM", "correlation")
_STABLE = 0.1  # A feature that changes by less is called stable.
_VISIT_BLUR_MM = 4.0  # Enough to quieten noise and small errors of registration.


def head_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield raw T1-weighted heads, as they are and times a coil's field."""
    for number, path in enumerate(ixi_paths(data, split)):
        yield _head_case(path, RandomState([27, split == "test", number]))


def _head_case(path: Path, rng: RandomState) -> Case:
    image, affine = _read(path)
    labels, _ = _read(path.with_name(path.name.replace("T1w", "tissue")))
    # The labels leave out the fluid in the sulci, which a brain extraction would keep.
    brain = ndimage.binary_dilation(ndimage.binary_closing(labels > 0, iterations=2)) | (labels > 0)
    true_grey, true_white = np.isin(labels, _GREY_LABELS), np.isin(labels, _WHITE_LABELS)
    shaded = image * _coil_field(brain, affine, rng)

    def score(estimate: Estimator) -> dict[str, float]:
        plain = _corrected(estimate, image, affine, brain)
        with_coil = _corrected(estimate, shaded, affine, brain)
        plain_classes, coil_classes = segment(plain, brain), segment(with_coil, brain)
        plain_grey, coil_grey = plain_classes == _GREY_CLASS, coil_classes == _GREY_CLASS
        changes = _feature_changes(plain, with_coil, labels == _CEREBRAL_WHITE_LABEL, brain)
        return {
            "dice_grey": 100 * dice(plain_grey, true_grey),
            "dice_white": 100 * dice(plain_classes == _WHITE_CLASS, true_white),
            "dice_grey_coil": 100 * dice(coil_grey, true_grey),
            "dice_white_coil": 100 * dice(coil_classes == _WHITE_CLASS, true_white),
            "grey_volume_change": 100 * abs(float(coil_grey.sum() / plain_grey.sum()) - 1),
            "brain_feature_change": 100 * float(np.median(changes)),
            "brain_stable_features": 100 * float(np.mean(changes < _STABLE)),
        }

    return Case(stem_of(path), "downstream", score)


def liver_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield abdomens whose liver is outlined, as they are and times a coil's field."""
    folder = data / "people" / ("test" if split == "test" else "val") / "labelled"
    for number, path in enumerate(sorted(folder.glob("chaos*_t2spir.nii.gz"))):
        yield _liver_case(path, RandomState([28, split == "test", number]))


def _liver_case(path: Path, rng: RandomState) -> Case:
    image, affine = _read(path)
    liver = _read(with_tag(path, "labels"))[0] == _LIVER_LABEL
    body = automatic_foreground(image, voxel_sizes(affine))
    shaded = image * _coil_field(body, affine, rng)

    def score(estimate: Estimator) -> dict[str, float]:
        plain = _corrected(estimate, image, affine, body)
        with_coil = _corrected(estimate, shaded, affine, body)
        changes = _feature_changes(plain, with_coil, liver, body)
        return {
            "liver_cv": 100 * cv(plain, liver),
            "liver_feature_change": 100 * float(np.median(changes)),
        }

    return Case(stem_of(path), "downstream", score)


def visit_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield pairs of one person's visits, registered to each other. Nothing is added to them."""
    if split != "test":
        return
    for path in sorted((data / "people" / "test" / "visits").glob("*.nii.gz")):
        if not stem_of(path).endswith("_mask"):
            yield _visit_case(path)


def _visit_case(path: Path) -> Case:
    scan = read_scan(path)
    visits = [np.ascontiguousarray(scan.data[..., index]) for index in range(2)]
    brain = (_read(with_tag(path, "mask"))[0] > 0) & (visits[0] > 0) & (visits[1] > 0)
    sigma = _VISIT_BLUR_MM / np.array(voxel_sizes(scan.grid))

    def score(estimate: Estimator) -> dict[str, float]:
        first, second = (_corrected(estimate, visit, scan.grid, brain) for visit in visits)
        blurred_first = ndimage.gaussian_filter(first * brain, sigma)[brain]
        blurred_second = ndimage.gaussian_filter(second * brain, sigma)[brain]
        changes = _feature_changes(first, second, brain, brain)
        return {
            "visit_difference": 100 * float(np.log(blurred_first / blurred_second).std()),
            "visit_feature_change": 100 * float(np.median(changes)),
        }

    return Case(stem_of(path), "downstream", score)


def segment(image: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Split a brain into three classes by k-means, numbered from the darkest. Outside it is -1.

    This has no model of the bias field, so it shows the correction's effect and hides none of it.
    """
    values = image[brain].astype(np.float64)
    start = np.quantile(values, [0.1, 0.5, 0.85])
    centres, _ = kmeans2(values[::4], start, iter=100, minit="matrix")
    classes = np.full(image.shape, -1)
    classes[brain] = np.digitize(values, (centres[1:] + centres[:-1]) / 2)
    return classes


def radiomics_features(image: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Return seven statistics of a region's intensities, and five of its texture.

    The texture is that of the co-occurrence of grey levels along the first two axes.
    """
    values = image[region].astype(np.float64)
    darkest, low, high, brightest = np.percentile(values, [0.5, 10, 90, 99.5])
    levels = np.digitize(image, np.linspace(darkest, brightest, _GREY_LEVELS + 1)[1:-1]) + 1
    levels = np.where(region, levels, 0).astype(np.uint8)  # Level 0 marks the outside.
    pairs = sum(
        graycomatrix(plane, [1], [0, np.pi / 2], levels=_GREY_LEVELS + 1, symmetric=True)
        for plane in np.moveaxis(levels, 2, 0)
    )
    textures = [graycoprops(pairs[1:, 1:], name).mean() for name in _TEXTURES]
    entropy = stats.entropy(np.bincount(levels[region]))
    kurtosis = stats.kurtosis(values, fisher=False)
    statistics = [np.median(values), low, high, values.std(), stats.iqr(values), kurtosis, entropy]
    return np.array([*statistics, *textures])


def _feature_changes(
    first: np.ndarray, second: np.ndarray, region: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """Return each feature's relative change, with each image scaled to 1 in ``reference``."""
    one = radiomics_features(first / first[reference].mean(), region)
    other = radiomics_features(second / second[reference].mean(), region)
    return 2 * np.abs(one - other) / (np.abs(one) + np.abs(other))


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    image, affine = read_volume(path)
    return image.numpy(), affine


def _coil_field(region: np.ndarray, affine: np.ndarray, rng: RandomState) -> np.ndarray:
    mask, spacing = torch.from_numpy(region), voxel_sizes(affine)
    field = random_field(
        "coil", region.shape, rng, strength=STRONG_FIELD, mask=mask, spacing=spacing
    )
    return field.numpy()


def _corrected(
    estimate: Estimator, image: np.ndarray, affine: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    return image / estimate(torch.from_numpy(image), affine, torch.from_numpy(mask)).numpy()
