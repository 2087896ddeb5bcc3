"""The contract that every method keeps."""

from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor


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
    """

    image: Tensor
    spacing: tuple[float, ...]
    foreground: Tensor
    weights: Tensor | None = None
    warnings: list[str] = field(default_factory=list)


class Method(Protocol):
    """A frozen dataclass whose fields are the method's options."""

    def __call__(self, volume: Volume) -> Tensor:
        """Return the log field on the volume's grid, up to a constant."""
