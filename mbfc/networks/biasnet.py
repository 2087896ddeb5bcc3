"""BiasNet (Xu et al.): dilated residual blocks with no pooling."""

from functools import partial
from math import expm1, log

import torch
from einops.layers.torch import Rearrange
from monai.networks.blocks import Convolution
from monai.networks.layers import Conv
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from mbfc.errors import require
from mbfc.legacy import AcceptsOldTensorNames

_FIRST_GAIN = 0.3  # Of each branch, so that a deep stack starts near the identity.


class _Block(nn.Module):
    def __init__(self, spatial_dims: int, width: int, separable: bool) -> None:
        super().__init__()
        layer = partial(Convolution, spatial_dims, width, width, act=None, norm="batch", bias=False)
        layers = (
            [layer(groups=width, conv_only=True), layer(kernel_size=1)] if separable else [layer()]
        )
        nn.init.constant_(layers[-1].get_parameter("adn.N.weight"), _FIRST_GAIN)
        self.branch = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        return (x + self.branch(x)).relu()


class BiasNet(AcceptsOldTensorNames):
    """Map an image and its log-Gabor maps to the log field. The defaults are the paper's.

    Every block has dilation 2, so voxels of different parity never meet in the body. It therefore
    runs without dilation on the interleaved sub-grids, which gives the same values and trains
    several times faster on a CPU. An odd side is padded by one voxel for that.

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
        conv = Conv[Conv.CONV, spatial_dims]
        self.logarithm = logarithm
        self.stem = conv(in_channels + logarithm, width, 3, padding=1)  # A stem per input, summed.
        self.body = nn.Sequential(*[_Block(spatial_dims, width, separable) for _ in range(blocks)])
        self.head = conv(width, 1, 1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.unit = log(expm1(1))  # Where softplus is 1.
        whole, parts = "b c (h i) (w j)", "(i j b) c h w"
        if spatial_dims == 3:
            whole, parts = f"{whole} (d k)", "(i j k b) c h w d"
        halves = dict.fromkeys("ijk"[:spatial_dims], 2)
        self.split = Rearrange(f"{whole} -> {parts}", **halves)
        self.join = Rearrange(f"{parts} -> {whole}", **halves)

    def forward(self, image: Tensor) -> Tensor:
        if self.logarithm:  # The offsets keep it finite, and near 0 in tissue.
            image = torch.cat([image, 2 * (image[:, :1].clamp(min=0) + 0.1).log() + 0.7], 1)
        padding: list[int] = []
        for side in image.shape[2:]:
            padding = [0, side % 2] + padding  # noqa: RUF005 (TorchScript has no unpacking.)
        x = self.split(pad(self.stem(image), padding))
        layout = torch.channels_last if x.ndim == 4 else torch.channels_last_3d
        x = self.join(self.head(self.body(x.contiguous(memory_format=layout))).float())
        for axis in range(2, x.ndim):
            x = x.narrow(axis, 0, image.shape[axis])
        return softplus(x + self.unit).log()
