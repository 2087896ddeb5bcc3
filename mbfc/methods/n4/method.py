"""N4 with defaults that need no tuning."""

from dataclasses import dataclass, fields
from math import ceil

import numpy as np

from mbfc.backend.arrays import Array, namespace, to_device_of, to_float32
from mbfc.errors import require
from mbfc.methods.base import Volume
from mbfc.methods.n4.fit import Settings, fit_spline
from mbfc.numerics.continuation import continue_beyond_mask
from mbfc.numerics.masks import bounding_box
from mbfc.numerics.separable import Separable, evaluated, marginals

_SAMPLES_ACROSS = 52  # About 4 mm on a head.
_SAMPLES_ACROSS_SLICE = 4 * _SAMPLES_ACROSS
_LEAST_SAMPLES = 8
_DOMAIN = 1.25  # Side of the spline's domain, in units of the object's longest side.
# As shares of the longest side: a side above the first shares its knots, and one below the second
# is meshed by its own length alone. Whole heads lie above the first.
_COMPACT, _THIN = 0.45, 0.3
_ACROSS_LONG = 1.6  # Across a long body, knots any closer let the field take up its rim.


@dataclass(frozen=True)
class _Axis:
    """The samples and the mesh along one axis.

    Attributes:
        samples: The indices of the voxels that are fitted.
        positions: Where each voxel lies in the spline's domain, which runs from 0 to 1.
        spans: The count of knot intervals at the first level.
    """

    samples: np.ndarray
    positions: np.ndarray
    spans: int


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
        return to_device_of(evaluated(self.separable(volume)), volume.image)

    def separable(self, volume: Volume) -> Array | Separable:
        """Return the log field, perhaps not yet evaluated."""
        volume = volume.numpy_if_possible()
        axes = self._lay_out(volume)
        grid = np.ix_(*(axis.samples for axis in axes))
        samples = tuple(to_device_of(index, volume.image) for index in grid)
        weights = to_float32(volume.foreground[samples])
        if volume.weights is not None:
            weights = weights * volume.weights[samples]
        require(weights.any(), "no usable voxels fall on N4's samples. Set shrink=1.")
        xp = namespace(volume.image)
        spline = fit_spline(
            xp.log(xp.where(weights > 0, volume.image[samples], 1)),
            weights,
            [axis.positions[axis.samples] for axis in axes],
            [axis.spans for axis in axes],
            self._loop_settings(),
            itk_accidents=False,
        )
        log_field = spline.at([axis.positions for axis in axes])
        if volume.weights is None:
            return log_field
        return continue_beyond_mask(log_field, volume.foreground, volume.spacing)

    def _loop_settings(self) -> Settings:
        settings = {field.name: getattr(self, field.name) for field in fields(Settings)}
        if self.levels and len(self.iterations) == 1:
            settings["iterations"] = tuple(self.iterations) * self.levels
        return Settings(**settings)

    def _lay_out(self, volume: Volume) -> list[_Axis]:
        """Size the samples and the mesh by the box around the foreground."""
        shape, spacing = volume.image.shape, volume.spacing
        box = bounding_box(marginals(volume.foreground))
        sides_mm = [(high - low) * size for (low, high), size in zip(box, spacing, strict=True)]
        longest_mm = max(sides_mm[axis] for axis in range(3) if shape[axis] > 1)
        knots_mm = self.spline_distance_mm or _DOMAIN * longest_mm
        if knots_mm > 4 * longest_mm:
            volume.warnings.append(
                f"spline_distance_mm={knots_mm:g} dwarfs the object, which is {longest_mm:.3g} mm "
                "long, so the field is nearly flat. Leave the option out to size the mesh by the "
                "object."
            )
        is_slice = min(shape) == 1
        is_long = not is_slice and sorted(sides_mm)[1] < _COMPACT * longest_mm
        samples_across = _SAMPLES_ACROSS_SLICE if is_slice else _SAMPLES_ACROSS
        has_default_options = self == N4()

        axes = []
        for length, size_mm, (low, high), side_mm in zip(
            shape, spacing, box, sides_mm, strict=True
        ):
            share = 1.0
            if length > 1 and has_default_options:
                share = _share_of_mesh(side_mm / longest_mm, is_long=is_long)
            step = self.shrink or share * longest_mm / samples_across / size_mm
            step = max(min(step, (high - low) / _LEAST_SAMPLES), 1)
            spans = ceil(side_mm / knots_mm) if length > 1 else 1
            from_middle_mm = (np.arange(length) - (low + high) / 2) * size_mm
            positions = from_middle_mm / (spans * knots_mm * share) + 0.5
            axes.append(_Axis(_symmetric_samples(length, step, low, high), positions, spans))
        return axes


def _share_of_mesh(side: float, *, is_long: bool) -> float:
    """Return the share of the cube's side that the mesh keeps, along a side of that share."""
    if side >= _COMPACT:
        return 1.0
    compactness = max((side - _THIN) / (_COMPACT - _THIN), 0)
    by_own_length = side * _ACROSS_LONG if is_long else side
    return by_own_length + compactness * (1 - by_own_length)


def _symmetric_samples(length: int, step: float, low: float, high: float) -> np.ndarray:
    """Pick indices from ``low`` to ``high``, about ``step`` apart and mirrored in the middle."""
    upper = (length // 2 + (np.arange(length) + 0.499) * step).astype(int)
    index = np.array(sorted({*upper, *(length - 1 - upper)}))
    return index[(index >= max(low - 0.5, 0)) & (index <= min(high + 0.5, length - 1))]
