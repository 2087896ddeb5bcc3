"""A head while it is being varied."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

OUTSIDE_BRAIN = 0.4  # A mask's value in the rest of the head. Losses use it as a weight.


@dataclass(frozen=True)
class Head:
    """A head and its field, kept apart. All maps are ``(I, J, K)``, in RAS order.

    Attributes:
        even: The image without its field.
        log_field: The field.
        mask: 1 in the brain, ``OUTSIDE_BRAIN`` in the rest of the head, and 0 in the air. Where
            the brain is not known, the whole head counts as brain.
        spacing: The voxel size in mm.
    """

    even: Tensor
    log_field: Tensor
    mask: Tensor
    spacing: tuple[float, ...]

    @property
    def brain(self) -> Tensor:
        """The brain's share of each voxel."""
        return ((self.mask - OUTSIDE_BRAIN) / (1 - OUTSIDE_BRAIN)).clamp(0, 1)

    def with_each_map(self, change: Callable[[Tensor], Tensor]) -> "Head":
        """Apply one change, such as a crop, to every map."""
        return replace(
            self, even=change(self.even), log_field=change(self.log_field), mask=change(self.mask)
        )

    def only_where(self, kept: Tensor) -> "Head":
        """Set the image and the mask to 0 outside ``kept``."""
        return replace(self, even=self.even * kept, mask=self.mask * kept)
