"""The two U-Nets of S2DNets (Liang et al., 2025)."""

from itertools import pairwise

import torch
from monai.networks.nets.basic_unet import TwoConv
from torch import Tensor, nn
from torch.nn.functional import interpolate, logsigmoid, max_pool2d

from mbfc.legacy import AcceptsOldTensorNames

_SLOPE = 0.01  # Of the leaky ReLUs.
_FIRST_BIAS = 0.1


def _unit(before: int, after: int) -> TwoConv:
    # One group per channel is instance norm, and is several times faster on a CPU.
    norm = ("group", {"num_groups": after})
    return TwoConv(2, before, after, ("leakyrelu", {"negative_slope": _SLOPE}), norm, bias=True)


class _UNet(nn.Module):
    def __init__(self, w: int, outputs: int) -> None:
        super().__init__()
        self.first = _unit(1, w)
        self.down = nn.ModuleList(_unit(a * w, b * w) for a, b in pairwise((1, 2, 4, 8, 8)))
        self.up = nn.ModuleList(_unit(a * w, b * w) for a, b in ((16, 4), (8, 2), (4, 1), (2, 1)))
        self.head = nn.Conv2d(w, outputs, 1)
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and layer.bias is not None:
                nn.init.xavier_normal_(layer.weight)
                nn.init.constant_(layer.bias, _FIRST_BIAS)

    def forward(self, image: Tensor) -> Tensor:
        skips = [self.first(image)]
        for level in self.down:
            skips.append(level(max_pool2d(skips[-1], 2)))
        x = skips.pop()
        for level in self.up:
            x = interpolate(x, scale_factor=2.0, mode="bilinear", align_corners=True)
            x = level(torch.cat([x, skips.pop()], 1))
        return self.head(x).float()


class S2DNets(AcceptsOldTensorNames):
    """A field network and a clustering network. Sides must be multiples of 16.

    Args:
        width: Channels of the first level. The paper's 64 gives 13,394,177 field parameters.
        classes: Fuzzy classes, the background included.
    """

    def __init__(self, *, width: int = 64, classes: int = 4) -> None:
        super().__init__()
        self.field = _UNet(width, 1)
        self.clustering = _UNet(width, classes)

    def memberships(self, image: Tensor) -> Tensor:
        """Return each pixel's share in each class, darkest class first."""
        return self.clustering(image).softmax(1)

    def forward(self, image: Tensor) -> Tensor:
        return logsigmoid(self.field(image))
