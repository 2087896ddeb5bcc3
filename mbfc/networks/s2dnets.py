"""The two U-Nets of S2DNets (Liang et al., 2025)."""

import torch
from monai.networks.nets.basic_unet import TwoConv
from torch import Tensor, nn
from torch.nn.functional import interpolate, logsigmoid, max_pool2d

from mbfc.legacy import AcceptsOldTensorNames
from mbfc.networks.layers import instance_norm, leaky_relu

_LEAKY_SLOPE = 0.01
_INITIAL_BIAS = 0.1
# The channels into and out of each level, as multiples of the width. On the way up, half of the
# input is the skip connection.
_LEVELS_DOWN = ((1, 2), (2, 4), (4, 8), (8, 8))
_LEVELS_UP = ((16, 4), (8, 2), (4, 1), (2, 1))


def _two_convolutions(inputs: int, outputs: int) -> TwoConv:
    return TwoConv(2, inputs, outputs, leaky_relu(_LEAKY_SLOPE), instance_norm(outputs), bias=True)


class _UNet(nn.Module):
    """A 2D U-Net with four poolings, from one channel to ``out_channels``."""

    def __init__(self, width: int, *, out_channels: int) -> None:
        super().__init__()
        self.first = _two_convolutions(1, width)
        self.down = nn.ModuleList()
        for inputs, outputs in _LEVELS_DOWN:
            self.down.append(_two_convolutions(inputs * width, outputs * width))
        self.up = nn.ModuleList()
        for inputs, outputs in _LEVELS_UP:
            self.up.append(_two_convolutions(inputs * width, outputs * width))
        self.head = nn.Conv2d(width, out_channels, kernel_size=1)
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and layer.bias is not None:
                nn.init.xavier_normal_(layer.weight)
                nn.init.constant_(layer.bias, _INITIAL_BIAS)

    def forward(self, image: Tensor) -> Tensor:
        # CPUs convolve and pool fastest with the channels last.
        features = self.first(image).contiguous(memory_format=torch.channels_last)
        skips = []
        for level in self.down:
            skips.append(features)
            features = level(max_pool2d(features, 2))
        for level in self.up:
            features = interpolate(features, scale_factor=2.0, mode="bilinear", align_corners=True)
            features = level(torch.cat([features, skips.pop()], dim=1))
        return self.head(features).float()


class S2DNets(AcceptsOldTensorNames):
    """A network for the field, and one that divides the image into fuzzy classes.

    Args:
        width: Channels of the first level. The paper's 64 gives 13,394,177 field parameters.
        classes: Fuzzy classes, the background included.

    Returns:
        Called on a ``(B, 1, H, W)`` batch whose sides are multiples of 16, the log fields, in the
        same shape. The fields lie between 0 and 1.

    Example:
        >>> import torch
        >>> from mbfc.networks import S2DNets
        >>> network, image = S2DNets(width=2), torch.rand(1, 1, 32, 32)
        >>> network(image).shape, network.memberships(image).shape
        (torch.Size([1, 1, 32, 32]), torch.Size([1, 4, 32, 32]))
    """

    def __init__(self, *, width: int = 64, classes: int = 4) -> None:
        super().__init__()
        self.field = _UNet(width, out_channels=1)
        self.clustering = _UNet(width, out_channels=classes)

    def memberships(self, image: Tensor) -> Tensor:
        """Return each pixel's ``(B, classes, H, W)`` share in each class, darkest class first."""
        return self.clustering(image).softmax(dim=1)

    def forward(self, image: Tensor) -> Tensor:
        return logsigmoid(self.field(image))
