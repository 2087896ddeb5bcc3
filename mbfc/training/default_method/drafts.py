"""An example before its field and its noise are added."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from numpy.random import RandomState
from torch import Tensor

from mbfc.simulation.fields import log_uniform
from mbfc.training.default_method.anatomy import brightness


class Truth(Enum):
    """What is known of a draft's own field."""

    NO_FIELD = auto()  # It has none.
    REMOVED = auto()  # It had one, which was removed. As a real scan, it always gets a new one.
    TWIN = auto()  # ``twin`` is another contrast with the same unknown field.
    REPEAT = auto()  # ``twin`` is the same scan again.
    TISSUE = auto()  # Only the evenness of its ``tissue`` says how good a correction is.


@dataclass
class Draft:
    """Anatomy for one example. All maps have one shape.

    Attributes:
        image: The image.
        mask: The object, in which the field is scored.
        spacing: The voxel size.
        truth: What is known of the image's own field.
        noise: The standard deviation of the noise to add, unless the image has real noise.
        kept: If given, all else is set to 0 in the end, as in a skull-stripped scan.
        tissue: Grey matter, white matter and lesion, for a head.
        twin: See :class:`Truth`.
        may_get_slab_profile: Whether the added field may fall towards the ends of a slab.
    """

    image: Tensor
    mask: Tensor
    spacing: Sequence[float]
    truth: Truth = Truth.NO_FIELD
    noise: float | None = None
    kept: Tensor | None = None
    tissue: Tensor | None = None
    twin: Tensor | None = None
    may_get_slab_profile: bool = True

    @classmethod
    def without_field(
        cls, image: Tensor, spacing: Sequence[float], rng: RandomState, noise: float | None = None
    ) -> "Draft":
        """Start from an even image. ``noise`` is a share of its brightness, by default random."""
        if noise is None:
            very_noisy = rng.rand() < 0.16
            noise = rng.uniform(0.06, 0.16) if very_noisy else log_uniform(rng, 0.004, 0.05)
        level = brightness(image)
        return cls(image, image > 0.15 * level, spacing, noise=noise * level)

    def strip_to(self, region: Tensor) -> None:
        """Keep only one region, such as the brain."""
        self.kept = region
        self.mask = self.mask & region
