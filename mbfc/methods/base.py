"""The contract that every method keeps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

from mbfc.backend.arrays import Array, numpy_if_possible, to_tensor


@dataclass(frozen=True)
class Volume:
    """What a method is given: one checked volume, with its axes in RAS order.

    Attributes:
        image: Three axes, of which one has length 1 for a 2D image. Finite and non-negative, with
            0 at unusable voxels and a mean of 1 in the foreground.
        spacing: Voxel size per axis, in mm.
        foreground: The usable voxels of the caller's mask, or of the automatic one.
        weights: The caller's confidence per voxel, at most 1. ``None`` only when the caller gave
            neither a mask nor weights.
        warnings: Where a method adds what the user should know about its result.
        unit: The foreground's mean. It is 1 unless a method has cropped the volume for itself, and
            so spared a scaled copy.
    """

    image: Array
    spacing: tuple[float, ...]
    foreground: Array
    weights: Array | None = None
    warnings: list[str] = field(default_factory=list)
    unit: float = 1.0

    def numpy_if_possible(self) -> "Volume":
        """Return the same as NumPy arrays, unless that would lose gradients or a device."""
        return (
            self
            if numpy_if_possible(self.image) is self.image
            else self._converted(numpy_if_possible)
        )

    def as_tensors(self) -> "Volume":
        """Return the same as tensors."""
        return self._converted(to_tensor)

    def _converted(self, convert: Callable[[Array], Array]) -> "Volume":
        weights = None if self.weights is None else convert(self.weights)
        return replace(
            self, image=convert(self.image), foreground=convert(self.foreground), weights=weights
        )


class Method(Protocol):
    """A frozen dataclass whose fields are the method's options.

    It is given tensors. A method that needs no torch also has ``separable``, which is then called
    instead, with arrays or tensors. That may return the log field as a
    :class:`mbfc.numerics.separable.Separable`, which takes far less memory and time. A method that
    needs torch can offer the same under the name ``unevaluated``.
    """

    def __call__(self, volume: Volume) -> Array:
        """Return the log field on the volume's grid, up to a constant."""
