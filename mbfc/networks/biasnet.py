"""BiasNet (Xu et al.): dilated residual blocks with no pooling."""

from math import expm1, log

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from mbfc.errors import require


class _Block(nn.Module):
    def __init__(self, spatial_dims: int, width: int, separable: bool) -> None:
        super().__init__()
        conv = nn.Conv2d if spatial_dims == 2 else nn.Conv3d
        norm = (nn.BatchNorm2d if spatial_dims == 2 else nn.BatchNorm3d)(width)
        nn.init.constant_(norm.weight, 0.3)
        layers = [conv(width, width, 3, padding=1, groups=width if separable else 1, bias=False)]
        if separable:
            layers.append(conv(width, width, 1, bias=False))
        self.branch = nn.Sequential(*layers, norm)

    def forward(self, x: Tensor) -> Tensor:
        return (x + self.branch(x)).relu()


class BiasNet(nn.Module):
    """Map an image and its log-Gabor maps to the log field. The defaults are the paper's.

    Every block has dilation 2, so voxels of different parity never meet in the body. It therefore
    runs without dilation on the interleaved sub-grids, which gives the same values and trains
    several times faster on a CPU. Sides must be even.

    Args:
        spatial_dims: 2 or 3.
        in_channels: The image and its maps.
        width: Channels of every block.
        blocks: Number of blocks.
        separable: SCR blocks (depthwise-separable) if true, and CR blocks (ordinary) if not.
        logarithm: Give the stem the image's logarithm too, in which the field is added.
    """

    def __init__(
        self,
        *,
        spatial_dims: int = 2,
        in_channels: int = 4,
        width: int = 64,
        blocks: int = 15,
        separable: bool = True,
        logarithm: bool = False,
    ) -> None:
        super().__init__()
        require(spatial_dims in (2, 3), f"spatial_dims must be 2 or 3, not {spatial_dims}.")
        conv = nn.Conv2d if spatial_dims == 2 else nn.Conv3d
        self.logarithm = logarithm
        self.stem = conv(in_channels + logarithm, width, 3, padding=1)  # A stem per input, summed.
        self.body = nn.Sequential(*[_Block(spatial_dims, width, separable) for _ in range(blocks)])
        self.head = conv(width, 1, 1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.unit = log(expm1(1))  # Where softplus is 1.

    def forward(self, image: Tensor) -> Tensor:
        if self.logarithm:
            image = torch.cat([image, 2 * (image[:, :1].clamp(min=0) + 0.1).log() + 0.7], 1)
        x = self.stem(image)
        for axis in range(2, x.ndim):
            x = torch.cat(x.unflatten(axis, [-1, 2]).unbind(axis + 1))
        layout = torch.channels_last if x.ndim == 4 else torch.channels_last_3d
        x = self.head(self.body(x.contiguous(memory_format=layout))).float()
        for axis in range(x.ndim - 1, 1, -1):
            x = torch.stack(x.chunk(2), axis + 1).flatten(axis, axis + 1)
        return softplus(x + self.unit).log()
