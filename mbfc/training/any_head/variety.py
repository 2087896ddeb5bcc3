"""The transform that varies a training head."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from monai.transforms import Randomizable, Transform
from torch import Tensor

from mbfc.backend.metatensors import Data
from mbfc.simulation.fields import log_uniform, random_field
from mbfc.simulation.synthesis import add_rician_noise
from mbfc.training.any_head import tissues, views
from mbfc.training.any_head.head import Head
from mbfc.transforms.base import image_tensor, spacing_of

_FIELD_KINDS = ("coil", "coil", "coil", "7t", "gaussian", "legendre")
_STRONGEST_FIELD = 0.42
_FEWEST_BRAIN_VOXELS = 100


class RandVaryHeadd(Randomizable, Transform):
    """Make a head look as if it came from another scanner, protocol or patient.

    Each of these changes is drawn on its own:

    - Tissues: another contrast, a brighter or darker scalp, a tumour, or a child's size.
    - The field: some or all of the head's own is removed, and another is added.
    - The view: a tilt, a mirror image, a stack that leaves out the neck, a slab, or thick slices.
    - Processing: skull stripping or defacing.

    It takes an ``image``, its ``field`` and a ``mask`` as :class:`MarkBraind` leaves it. All are
    ``(1, I, J, K)``, in RAS order, with voxels of about 2 mm.

    Args:
        as_scanned: The share of heads that at most get a mirror image and a further field.
        other_weightings: The share of the rest that are turned from T1w into another contrast.
            Leave it at 0 unless all heads are T1-weighted.
        noise: How often noise is added.
        unvaried_key: Where to store the head's own tissues under the new field and in the new
            view, if anywhere. :class:`mbfc.losses.UBCLoss` judges a field on those.

    Returns:
        The three maps on a new grid, as MetaTensors.

    Example:
        >>> import torch
        >>> from mbfc.training import RandVaryHeadd
        >>> ones = torch.ones(1, 40, 40, 40)
        >>> vary = RandVaryHeadd().set_random_state(0)
        >>> varied = vary({"image": ones, "field": ones, "mask": ones})
        >>> varied["image"].shape == varied["field"].shape == varied["mask"].shape
        True
    """

    def __init__(
        self,
        *,
        as_scanned: float = 0.0,
        other_weightings: float = 0.0,
        noise: float = 0.5,
        unvaried_key: Hashable | None = None,
    ) -> None:
        self.as_scanned = as_scanned
        self.other_weightings = other_weightings
        self.noise = noise
        self.unvaried_key = unvaried_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        image, field, mask = (image_tensor(data[key])[0] for key in ("image", "field", "mask"))
        head = Head(image / field, field.log(), mask, tuple(spacing_of(data["image"])))
        head = replace(head, even=head.even / tissues.tissue_level(head))
        if self.R.rand() < 0.5:
            head = head.with_each_map(lambda values: values.flip(0))

        if self.R.rand() < self.as_scanned:
            head = self._with_further_field(head, how_often=0.35)
            maps, spacing = self._maps(head, head.even), np.array(head.spacing)
        else:
            maps, spacing = self._varied(head)
        affine = torch.from_numpy(np.diag([*spacing, 1]))
        return {key: MetaTensor(values[None], affine=affine) for key, values in maps.items()}

    def _varied(self, head: Head) -> tuple[dict[Hashable, Tensor], np.ndarray]:
        """Return the maps of a varied head, and their voxel size."""
        rng = self.R
        own_share = rng.choice([0, rng.uniform(0, 1), 1], p=[0.35, 0.4, 0.25])
        head = replace(head, log_field=float(own_share) * head.log_field)
        head = self._with_further_field(head, how_often=0.8)
        head, kept = self._in_other_view(head)
        maps = self._maps(head, self._other_tissues(head))

        grid = views.acquisition_grid(head, rng)
        maps = {key: grid.sample(maps[key], repeat_edge=key == "field") for key in maps}
        if rng.rand() < self.noise:
            maps["image"] = add_rician_noise(maps["image"], log_uniform(rng, 0.005, 0.05), rng)
        if kept is not None:
            kept = grid.sample(kept.float()) > 0.5
            maps |= {key: maps[key] * kept for key in maps if key != "field"}
        return maps, np.multiply(head.spacing, grid.step) * views.size_factors(rng)

    def _with_further_field(self, head: Head, *, how_often: float) -> Head:
        rng = self.R
        if rng.rand() >= how_often:
            return head
        strength = 0.02 + (_STRONGEST_FIELD - 0.02) * rng.rand() ** 1.6  # Most fields are mild.
        field = random_field(
            rng.choice(_FIELD_KINDS),
            head.even.shape,
            rng,
            strength=strength,
            mask=head.mask > 0.2,
            spacing=head.spacing,
        )
        return replace(head, log_field=head.log_field + field.log())

    def _in_other_view(self, head: Head) -> tuple[Head, Tensor | None]:
        """Tilt and crop a head. Also return which voxels any stripping or defacing will keep."""
        rng = self.R
        kept, processing = None, rng.rand()
        if rng.rand() < 0.35:
            head = views.tilted(head, rng)
        if processing < 0.25:
            kept = views.brain_only(head, rng)
        elif processing < 0.4:
            kept = views.all_but_face(head, rng)

        box = views.field_of_view(head if kept is None else head.only_where(kept), rng)
        cropped = head.with_each_map(lambda values: values[box])
        kept = None if kept is None else kept[box]
        visible = cropped if kept is None else cropped.only_where(kept)
        if (visible.brain > 0.5).sum() < _FEWEST_BRAIN_VOXELS:
            return head, None
        return cropped, kept

    def _other_tissues(self, head: Head) -> Tensor:
        rng, even, brain = self.R, head.even, head.brain
        if rng.rand() < self.other_weightings:
            even = tissues.other_weighting(even, brain, rng)
        else:
            if rng.rand() < 0.6:
                even = tissues.other_contrast(even, rng)
            if rng.rand() < 0.7:
                even = tissues.other_scalp(even, brain, rng)
        return tissues.with_tumour(even, head, rng) if rng.rand() < 0.2 else even

    def _maps(self, head: Head, varied_even: Tensor) -> dict[Hashable, Tensor]:
        field = head.log_field.exp()
        maps: dict[Hashable, Tensor] = {"image": varied_even * field, "field": field}
        maps["mask"] = head.mask
        if self.unvaried_key is not None:
            maps[self.unvaried_key] = head.even * field
        return maps
