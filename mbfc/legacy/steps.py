"""Steps that configs of format version 1 name, and today's configs do with other means."""

from collections.abc import Callable, Hashable
from functools import partial
from math import sqrt
from typing import Any

import torch
from monai.config import KeysCollection
from monai.inferers import Inferer
from monai.transforms import Compose, MapTransform, RandAffined, RandFlipd, Randomizable
from torch import Tensor

from mbfc.backend.metatensors import Data, plain
from mbfc.numerics.masks import automatic_foreground
from mbfc.numerics.slices import average_over_axes, slices_of, tie_slices

_HALF_WIDTH = sqrt(3)  # From a uniform distribution's standard deviation to its half-width.


class TiedSliceInferer(Inferer):
    """``CutSlicesd``, a 2D network and ``TieSlicesd`` in one step.

    Args:
        prepare: Applied to each ``(1, H, W)`` slice before the network.
        spans: Spans per axis of the spline that is fitted to the tied slices.
        stride: Run every n-th slice.
        batch_size: Slices per call of the network.
    """

    def __init__(
        self,
        *,
        prepare: Callable[[Tensor], Tensor],
        spans: int = 7,
        stride: int = 3,
        batch_size: int = 4,
    ) -> None:
        self.prepare = prepare
        self.spans = spans
        self.batch_size = batch_size
        self.stride = stride

    def __call__(self, inputs: Tensor, network: Callable[[Tensor], Tensor], **_: Any) -> Tensor:
        fields = []
        for volume in plain(inputs)[:, 0]:
            stacks = slices_of(volume, self.stride)
            slice_fields = {axis: self._run(network, stack)[0] for axis, stack in stacks.items()}
            foreground = automatic_foreground(volume, [1.0] * 3).to(volume)
            fields.append(tie_slices(slice_fields, foreground, self.stride, self.spans))
        return torch.stack(fields)[:, None]

    def memberships(self, volume: Tensor, network: Any) -> Tensor:
        """Return the ``(classes, I, J, K)`` memberships of S2DNets."""
        return average_over_axes(volume, partial(self._run, network.memberships))

    def _run(self, network: Callable[[Tensor], Tensor], stack: Tensor) -> Tensor:
        """Map ``(N, H, W)`` slices to the network's ``(C, N, H, W)`` outputs."""
        prepared = torch.stack([plain(self.prepare(picture[None])) for picture in stack])
        outputs = [network(batch) for batch in prepared.split(self.batch_size)]
        return torch.cat(outputs).transpose(0, 1)


class RandPosed(Randomizable, MapTransform):
    """``RandAffined`` and ``RandFlipd`` in one step. Beyond the edge, only ``field`` is not 0.

    Args:
        keys: The maps, all of one shape. They come back as plain tensors.
        turn: Standard deviation of the angles, in radians.
        zoom: Standard deviation of the zoom.
        shift: Standard deviation of the shift, as a share of the side.
        flips: The axes that may be mirrored.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        turn: float = 0.1,
        zoom: float = 0.08,
        shift: float = 0.03,
        flips: tuple[int, ...] = (0,),
    ) -> None:
        super().__init__(keys)
        self.turn = turn
        self.zoom = zoom
        self.shift = shift
        self.flips = flips

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        shape = data[self.keys[0]].shape[1:]
        pose = RandAffined(
            self.keys,
            prob=1,
            rotate_range=[_HALF_WIDTH * self.turn] * len(shape),
            scale_range=[_HALF_WIDTH * self.zoom] * len(shape),
            translate_range=[_HALF_WIDTH * self.shift * side for side in shape],
            padding_mode=["border" if key == "field" else "zeros" for key in self.keys],
        )
        flips = [RandFlipd(self.keys, prob=0.5, spatial_axis=axis) for axis in self.flips]
        steps = Compose([pose, *flips]).set_random_state(state=self.R)
        posed = steps({key: data[key] for key in self.keys})
        return dict(data) | {key: plain(values) for key, values in posed.items()}
