"""Tests of steadiness on real people, from ``DATA/people``. Most need no truth.

Unless a test says otherwise, its figure is the standard deviation, inside the object and in %, of
the gap between two log fields that should be equal. ``docs/steadiness.md`` defines each test.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, pairwise
from pathlib import Path
from zlib import crc32

import numpy as np
import torch
from numpy.random import RandomState
from scipy import ndimage

from benchmarks.cases.base import Case, Estimator
from benchmarks.cases.real import ct_as_mri
from mbfc.io.formats.names import stem_of
from mbfc.io.geometry import voxel_sizes
from mbfc.io.read_write import read_scan
from mbfc.simulation.fields import random_field

_COIL, _FAINT = 0.22, 0.06  # Standard deviations of the added log fields.
_LESION_CONTRAST, _LESION_SIGMA_MM = 0.3, 12.0
# The labels of tissue that is even, by the start of the file's name: blood, liver and marrow.
_EVEN_LABELS = {"acdc": [1, 3], "chaos": [1], "tum": range(1, 30), "zukic": range(1, 30)}


@dataclass(frozen=True)
class Scan:
    """One volume of a file, with its voxel size in mm."""

    name: str
    image: np.ndarray
    spacing: np.ndarray

    @classmethod
    def read(cls, path: Path, volume: int = 0) -> "Scan":
        """Read one volume."""
        stored = read_scan(path)
        image = np.ascontiguousarray(stored.series[..., volume])
        return cls(stem_of(path), image, np.array(voxel_sizes(stored.grid)))

    @property
    def inside(self) -> np.ndarray:
        """The object: what is clearly brighter than the background."""
        return self.image > 0.15 * np.percentile(self.image, 99)

    def random(self) -> RandomState:
        """Return a generator that depends on the scan's name alone."""
        return RandomState(crc32(self.name.encode()))

    def coil(self) -> np.ndarray:
        """Return the log field of a random coil, with a standard deviation of 1 in the object."""
        inside, spacing = torch.from_numpy(self.inside), self.spacing.tolist()
        field = random_field(
            "coil", inside.shape, self.random(), strength=_COIL, mask=inside, spacing=spacing
        )
        return field.log().numpy() / _COIL

    def log_field(
        self,
        estimate: Estimator,
        image: np.ndarray | None = None,
        *,
        steps: np.ndarray | int = 1,
        mask: np.ndarray | None = None,
    ) -> np.ndarray:
        """Estimate its log field, or that of an ``image`` with voxels ``steps`` times as large."""
        values = torch.from_numpy(np.array(self.image if image is None else image, np.float32))
        affine = np.diag([*(self.spacing * steps), 1])
        field = estimate(values, affine, None if mask is None else torch.from_numpy(mask))
        return field.log().numpy()


def _percent(gap: np.ndarray, inside: np.ndarray) -> float:
    return 100 * float(gap[inside].std())


def _block_means(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Average blocks of ``steps`` voxels. Voxels that fill no block are dropped."""
    counts = values.shape // steps
    whole = values[tuple(map(slice, counts * steps))]
    return whole.reshape(np.column_stack([counts, steps]).ravel()).mean((1, 3, 5))


def _scan_figures(scan: Scan, estimate: Estimator) -> dict[str, float]:
    """Change a scan in ways whose effect on the field is known."""
    image, inside, coil = scan.image, scan.inside, scan.coil()
    plain = scan.log_field(estimate)
    figures = {}
    for column, strength in (("added", _COIL), ("faint", _FAINT)):
        shaded = scan.log_field(estimate, image * np.exp(strength * coil))
        figures[column] = _percent(shaded - plain - strength * coil, inside)

    padded = scan.log_field(estimate, np.pad(image, 2))
    figures["border"] = _percent(padded[2:-2, 2:-2, 2:-2] - plain, inside)

    steps = np.full(3, 2)
    steps[2 - scan.spacing[::-1].argmax()] = 1  # Slices keep their thickness.
    coarse = scan.log_field(estimate, _block_means(image, steps), steps=steps)
    gap = coarse - _block_means(plain, steps)
    figures["resolution"] = _percent(gap, _block_means(inside, steps) == 1)

    longest = int(np.argmax(image.shape * scan.spacing))
    kept = (slice(None),) * longest + (slice(round(0.8 * image.shape[longest])),)
    figures["crop"] = _percent(scan.log_field(estimate, image[kept]) - plain[kept], inside[kept])

    ceiling = np.percentile(image[inside], 85)
    clipped = scan.log_field(estimate, image.clip(max=ceiling))
    figures["clipped"] = _percent(clipped - plain, inside & (image < ceiling))
    return figures


def _head_figures(scan: Scan, estimate: Estimator) -> dict[str, float]:
    """Give a FLAIR head diffuse lesions, and a second object beside it."""
    plain = scan.log_field(estimate)
    solid = ndimage.binary_fill_holes(ndimage.binary_closing(scan.inside, iterations=3))
    depth_mm = ndimage.distance_transform_edt(np.pad(solid, 1), scan.spacing)[1:-1, 1:-1, 1:-1]
    places = np.argwhere((depth_mm > 0.45 * depth_mm.max()) & scan.inside)
    index = np.moveaxis(np.indices(scan.image.shape), 0, -1)
    shares = []
    for centre in places[scan.random().choice(len(places), 2)]:
        squared_mm = (((index - centre) * scan.spacing) ** 2).sum(-1)
        bump = np.log1p(_LESION_CONTRAST * np.exp(-0.5 * squared_mm / _LESION_SIGMA_MM**2))
        change = scan.log_field(estimate, scan.image * np.exp(bump)) - plain
        core, rest = bump > 0.5 * bump.max(), scan.inside & (bump < 0.01 * bump.max())
        shares.append((change[core].mean() - change[rest].mean()) / bump[core].mean())

    width = len(scan.image)
    wider = np.pad(scan.image, [(0, width // 2), (0, 0), (0, 0)], "edge")
    offsets = np.moveaxis(np.indices(wider.shape), 0, -1) - np.array(wider.shape) / 2
    offsets[..., 0] -= width / 2
    ball = np.linalg.norm(offsets * scan.spacing, axis=-1) < 0.18 * width * scan.spacing[0]
    level = 1.5 * np.median(scan.image[scan.inside])
    wider[ball] = level * scan.random().normal(1, 0.02, ball.sum())
    beside = scan.log_field(estimate, wider)[:width]
    return {
        "diffuse_lesion": 100 * float(np.mean(shares)),
        "second_object": _percent(beside - plain, scan.inside),
    }


def _map_figures(scan: Scan, estimate: Estimator) -> dict[str, float]:
    """Give a volume with no field ever stronger ones."""
    inside, coil = scan.inside, scan.coil()
    fields = [scan.log_field(estimate, scan.image * np.exp(n / 100 * coil)) for n in range(9)]
    shaded = scan.log_field(estimate, scan.image * np.exp(_COIL * coil))
    return {
        "jump": max(_percent(after - before, inside) for before, after in pairwise(fields)),
        "map_error": _percent(shaded - _COIL * coil, inside),
        "map_harm": _percent(fields[0], inside),
    }


def _twin_figures(first: Scan, second: Scan, estimate: Estimator) -> dict[str, float]:
    """Two contrasts of one excitation have one field."""
    gap = first.log_field(estimate) - second.log_field(estimate)
    return {"twin_gap": _percent(gap, first.inside & second.inside)}


def _log_ratio(first: Scan, second: Scan, estimate: Estimator) -> np.ndarray:
    """Return the log ratio of two corrected images."""
    logs = [np.log(scan.image.clip(min=1)) - scan.log_field(estimate) for scan in (first, second)]
    return logs[0] - logs[1]


def _coil_figures(first: Scan, second: Scan, estimate: Estimator) -> dict[str, float]:
    """One acquisition through two coils must come out the same."""
    inside = ndimage.binary_erosion(first.inside & second.inside)
    return {"coil_pair": _percent(_log_ratio(first, second, estimate), inside)}


def _visit_figures(
    first: Scan, second: Scan, brain: np.ndarray, estimate: Estimator
) -> dict[str, float]:
    """Two visits differ by noise and by small misregistrations, which a blur of 10 mm removes."""
    blur = partial(ndimage.gaussian_filter, sigma=10 / first.spacing)
    smooth = blur(_log_ratio(first, second, estimate) * brain) / (blur(brain * 1.0) + 1e-9)
    return {"visits": _percent(smooth, brain)}


def _organ_figures(scan: Scan, organ: np.ndarray, estimate: Estimator) -> dict[str, float]:
    """An even organ should have no quadratic trend after correction."""
    corrected = (np.log(scan.image.clip(min=1)) - scan.log_field(estimate))[organ]
    coordinates = [np.ones(len(corrected)), *(np.argwhere(organ) / organ.shape).T]
    terms = np.column_stack([a * b for a, b in combinations_with_replacement(coordinates, 2)])
    trend = terms @ np.linalg.lstsq(terms, corrected, rcond=None)[0]
    return {"organ": 100 * float(trend.std())}


def _spine_figures(scan: Scan, mask: np.ndarray, estimate: Estimator) -> dict[str, float]:
    """Find the largest step of the field between neighbours in the plane of the slices."""
    log_field = scan.log_field(estimate, mask=mask)
    in_plane = np.argsort(scan.image.shape)[1:]
    return {"mask_step": 100 * max(float(abs(np.diff(log_field, axis=a)).max()) for a in in_plane)}


def _prostate_figures(scan: Scan, mask: np.ndarray, estimate: Estimator) -> dict[str, float]:
    """A trough in the field around the gland would paint a bright rim there."""
    log_field = scan.log_field(estimate, mask=mask)
    distance_mm = ndimage.distance_transform_edt(~mask, scan.spacing)
    trough = log_field[distance_mm > 25].min() - log_field[distance_mm < 15].min()
    return {"mask_trough": 100 * max(float(trough), 0.0)}


def _files(folder: Path) -> list[Path]:
    paths = sorted(folder.glob("*.nii.gz"))
    return [path for path in paths if not stem_of(path).endswith(("_labels", "_mask"))]


def _companion(path: Path, ending: str) -> np.ndarray:
    return Scan.read(path.with_name(f"{stem_of(path)}_{ending}.nii.gz")).image


def _even_scan(path: Path) -> Scan:
    """Read a map, or give a CT the shades and the noise of a T1-weighted scan."""
    scan = Scan.read(path)
    if not scan.name.endswith("_ct"):
        return scan
    shades = ct_as_mri(torch.from_numpy(scan.image), "t1w").numpy()
    real, imaginary = scan.random().normal(0, 0.015, (2, *shades.shape))
    return Scan(scan.name, 1000 * np.hypot(shades + real, imaginary), scan.spacing)


def _labelled_cases(path: Path) -> Iterator[Case]:
    scan, labels = Scan.read(path), _companion(path, "labels")
    for start, even_labels in _EVEN_LABELS.items():
        if scan.name.startswith(start):
            organ = np.isin(labels, even_labels)
            yield Case(scan.name, "organ", partial(_organ_figures, scan, organ))
    if scan.name.endswith("_spine"):
        yield Case(scan.name, "mask", partial(_spine_figures, scan, labels > 0))
    if scan.name.startswith("promise"):
        yield Case(scan.name, "mask", partial(_prostate_figures, scan, labels > 0))


def people_cases(data: Path, split: str) -> Iterator[Case]:
    """Yield every test of steadiness. The ``dev`` cases are those of ``DATA/people/val``."""
    root = data / "people" / ("test" if split == "test" else "val")
    for folder in ("scans", "labelled", "contrasts"):
        for scan in map(Scan.read, _files(root / folder)):
            yield Case(scan.name, "changes", partial(_scan_figures, scan))
            if "_flair" in scan.name:
                yield Case(scan.name, "head", partial(_head_figures, scan))
    for path in _files(root / "labelled"):
        yield from _labelled_cases(path)
    for scan in map(_even_scan, _files(root / "even")):
        yield Case(scan.name, "map", partial(_map_figures, scan))
    for folder, figures in (("twins", _twin_figures), ("coils", _coil_figures)):
        for path in _files(root / folder):
            yield Case(stem_of(path), folder, partial(figures, Scan.read(path), Scan.read(path, 1)))
    for path in _files(root / "visits"):
        visits, brain = (Scan.read(path), Scan.read(path, 1)), _companion(path, "mask") > 0
        yield Case(stem_of(path), "visits", partial(_visit_figures, *visits, brain))
