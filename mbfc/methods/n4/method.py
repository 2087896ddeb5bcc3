"""N4 with defaults that need no tuning."""

from dataclasses import dataclass, fields
from math import ceil

import numpy as np

from mbfc.backend.arrays import Array, namespace, to_device_of, to_float32
from mbfc.errors import require
from mbfc.methods.base import Volume
from mbfc.methods.n4.fit import Settings, fit_spline
from mbfc.numerics.masks import bounding_box
from mbfc.numerics.separable import Separable, marginals

_SAMPLES_ACROSS = 52  # About 4 mm on a head.
_LEAST_SAMPLES = 8
_DOMAIN = 1.25  # Side of the spline's domain, in units of the object's longest side.
# As shares of the longest side: a side above the first shares its knots, and one below the second
# is meshed by its own length alone. Whole heads lie above the first.
_COMPACT, _THIN = 0.45, 0.3
_ACROSS_LONG = 1.6  # Across a long body, knots any closer let the field take up its rim.


@dataclass(frozen=True, kw_only=True)
class N4(Settings):
    """N4 inside the foreground, with sampling and mesh sized by the object.

    The mesh is a cube around the object, so knots are equally far apart along every axis. With
    every option at its default, the short sides of a long or thin object get closer knots. Samples
    lie symmetrically about the image's middle, so flipping an axis changes nothing.

    Args:
        convergence: A level ends when the field's change varies by less than this. Running on, as
            ANTs does, only lets the field take up anatomy.
        levels: Number of levels, when ``iterations`` is one count for all of them.
        shrink: Fit every n-th voxel, as far as the object's thickness along each axis allows.
        spline_distance_mm: Distance between knots at the first level.
    """

    convergence: float = 1e-3
    levels: int | None = None
    shrink: int | None = None
    spline_distance_mm: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.levels is None or (self.levels >= 1 and len(self.iterations) in (1, self.levels)),
            f"iterations has {len(self.iterations)} counts, but levels is {self.levels}. "
            "Give one count, or one for each level.",
        )
        for name in ("shrink", "spline_distance_mm"):
            value = getattr(self, name)
            require(value is None or value > 0, f"{name} must be above 0, not {value}.")

    def __call__(self, volume: Volume) -> Array:
        return to_device_of(self.separable(volume).dense(), volume.image)

    def separable(self, volume: Volume) -> Separable:
        """Return the log field, not yet evaluated."""
        volume = volume.numpy_if_possible()
        xp = namespace(volume.image)
        shape, spacing = volume.image.shape, volume.spacing
        box = bounding_box(marginals(volume.foreground))
        extents = [(high - low) * s for (low, high), s in zip(box, spacing, strict=True)]
        side = max(e for e, n in zip(extents, shape, strict=True) if n > 1)
        knots = self.spline_distance_mm or _DOMAIN * side
        if knots > 4 * side:
            volume.warnings.append(
                f"spline_distance_mm={knots:g} dwarfs the object, which is {side:.3g} mm long, so "
                "the field is nearly flat. Leave the option out to size the mesh by the object."
            )
        across = _SAMPLES_ACROSS * (1 if min(shape) > 1 else 4)
        long = min(shape) > 1 and sorted(extents)[1] < _COMPACT * side
        picks, positions, spans = [], [], []
        for n, s, (low, high), extent in zip(shape, spacing, box, extents, strict=True):
            shrunk = _share_of_mesh(extent / side, long) if n > 1 and self == N4() else 1.0
            step = min(self.shrink or shrunk * side / across / s, (high - low) / _LEAST_SAMPLES)
            picks.append(_symmetric_samples(n, max(step, 1), low, high))
            spans.append(ceil(extent / knots) if n > 1 else 1)
            index = np.arange(n)
            positions.append((index - (low + high) / 2) * s / (spans[-1] * knots * shrunk) + 0.5)
        where = tuple(to_device_of(index, volume.image) for index in np.ix_(*picks))
        weights = to_float32(volume.foreground[where])
        if volume.weights is not None:
            weights = weights * volume.weights[where]
        require(weights.any(), "no usable voxels fall on N4's samples. Set shrink=1.")
        settings = {f.name: getattr(self, f.name) for f in fields(Settings)}
        if self.levels and len(self.iterations) == 1:
            settings["iterations"] = tuple(self.iterations) * self.levels
        spline = fit_spline(
            xp.log(xp.where(weights > 0, volume.image[where], 1)),
            weights,
            [p[i] for p, i in zip(positions, picks, strict=True)],
            spans,
            Settings(**settings),
            itk_accidents=False,
        )
        return spline.at(positions)


def _share_of_mesh(share: float, long: bool) -> float:
    """Return the share of the cube's side that the mesh keeps, along a side of that share."""
    compact = min(max((share - _THIN) / (_COMPACT - _THIN), 0), 1)
    own = share * (_ACROSS_LONG if long else 1)
    return 1.0 if compact == 1 else own + compact * (1 - own)


def _symmetric_samples(length: int, step: float, low: float, high: float) -> np.ndarray:
    """Pick indices from ``low`` to ``high``, about ``step`` apart and mirrored in the middle."""
    upper = (length // 2 + (np.arange(length) + 0.499) * step).astype(int)
    index = np.array(sorted({*upper, *(length - 1 - upper)}))
    return index[(index >= max(low - 0.5, 0)) & (index <= min(high + 0.5, length - 1))]
