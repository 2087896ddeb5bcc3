"""BiasNet (Xu et al.): dilated residual blocks with no pooling."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from einops import rearrange
from einops.layers.torch import Rearrange
from monai.networks.blocks import Convolution
from monai.networks.layers import Conv
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from mbfc.errors import require
from mbfc.legacy import AcceptsOldTensorNames
from mbfc.networks.layers import WHERE_SOFTPLUS_IS_ONE, is_plain_inference

_INITIAL_BRANCH_GAIN = 0.3  # Small, so that a deep stack of blocks starts near the identity.
# For 2D and 3D: a batch of images, and the same voxels as a larger batch of interleaved sub-grids.
_LAYOUTS = {
    2: ("b c (h i) (w j)", "(i j b) c h w"),
    3: ("b c (h i) (w j) (d k)", "(i j k b) c h w d"),
}
_SUB_GRIDS_AT_ONCE = 4  # As many as one slice has.


class _Block(nn.Module):
    """A residual block: the paper's SCR block if ``separable``, and otherwise its CR block."""

    def __init__(self, spatial_dims: int, width: int, *, separable: bool) -> None:
        super().__init__()
        layer = partial(Convolution, spatial_dims, width, width, act=None, norm="batch", bias=False)
        if separable:
            depthwise = layer(groups=width, conv_only=True)
            pointwise = layer(kernel_size=1)
            layers = [depthwise, pointwise]
        else:
            layers = [layer()]
        nn.init.constant_(layers[-1].get_parameter("adn.N.weight"), _INITIAL_BRANCH_GAIN)
        self.branch = nn.Sequential(*layers)

    def forward(self, features: Tensor) -> Tensor:
        return (features + self.branch(features)).relu()

    def folded_pointwise(self) -> tuple[Tensor, Tensor]:
        """Return an SCR block's pointwise layer and frozen batch norm as one matrix and bias."""
        kernel = self.branch.get_parameter("1.conv.weight")
        norm: Any = self.branch.get_submodule("1.adn.N")
        gain = norm.weight / (norm.running_var + norm.eps).sqrt()
        return kernel.flatten(1).T * gain, norm.bias - gain * norm.running_mean


def _run_folded(blocks: Sequence[Any], features: Tensor) -> Tensor:
    """Run frozen SCR blocks on channels-last features, which are overwritten.

    As separate layers, most of their time goes into moving features to and from memory. Here the
    norm is part of a matrix product that adds to the features in place, and so few sub-grids are
    taken at a time that they stay in the processor's cache.
    """
    steps = [(block.branch[0], *block.folded_pointwise()) for block in blocks]
    for part in features.split(_SUB_GRIDS_AT_ONCE):
        rows = part.movedim(1, -1).view(-1, part.shape[1])
        for depthwise, matrix, bias in steps:
            rows.addmm_(depthwise(part).movedim(1, -1).reshape(rows.shape), matrix)
            rows.add_(bias).relu_()
    return features


def _split_channels_last(features: Tensor) -> Tensor:
    """Split channels-last features into sub-grids, with one copy that never transposes them."""
    spatial_dims = features.ndim - 2
    if any(side % 2 for side in features.shape[2:]):
        features = _pad_to_even_sides(features)
    images, sub_grids = _LAYOUTS[spatial_dims]
    channels_at_end = sub_grids.replace(" c", "") + " c"  # In 2D, "(i j b) h w c".
    parities = dict.fromkeys("ijk"[:spatial_dims], 2)
    split = rearrange(features, f"{images} -> {channels_at_end}", **parities)
    return split.contiguous().movedim(-1, 1)


def _channels_last(features: Tensor) -> Tensor:
    """Return the same values in the layout that convolves fastest."""
    layout = torch.channels_last if features.ndim == 4 else torch.channels_last_3d
    return features.contiguous(memory_format=layout)


def _log_channel(image: Tensor) -> Tensor:
    """Return the first channel's logarithm, offset to be finite in air and near 0 in tissue."""
    return 2 * (image[:, :1].clamp(min=0) + 0.1).log() + 0.7


def _pad_to_even_sides(features: Tensor) -> Tensor:
    padding: list[int] = []
    for side in features.shape[2:]:  # pad takes the last axis first.
        padding = [0, side % 2] + padding  # noqa: RUF005 (TorchScript has no unpacking.)
    return pad(features, padding)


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

    Returns:
        Called on a ``(B, in_channels, H, W)`` batch, the ``(B, 1, H, W)`` log fields. In 3D both
        have a third spatial axis.

    Example:
        >>> import torch
        >>> from mbfc.networks import BiasNet
        >>> network = BiasNet(width=8, blocks=2)
        >>> network(torch.rand(2, 4, 15, 12)).shape
        torch.Size([2, 1, 15, 12])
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
        convolution = Conv[Conv.CONV, spatial_dims]
        self.logarithm = logarithm
        stem_channels = in_channels + 1 if logarithm else in_channels
        # The paper sums one stem per input, which is the same as one stem over all of them.
        self.stem = convolution(stem_channels, width, kernel_size=3, padding=1)
        body = [_Block(spatial_dims, width, separable=separable) for _ in range(blocks)]
        self.body = nn.Sequential(*body)
        self.head = convolution(width, 1, kernel_size=1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.unit = WHERE_SOFTPLUS_IS_ONE  # TorchScript reads attributes, but not globals.

        images, sub_grids = _LAYOUTS[spatial_dims]
        parities = dict.fromkeys("ijk"[:spatial_dims], 2)
        self.split = Rearrange(f"{images} -> {sub_grids}", **parities)
        self.join = Rearrange(f"{sub_grids} -> {images}", **parities)

    def _features_on_sub_grids(self, image: Tensor) -> Tensor:
        """Run the stem and the body."""
        if not torch.jit.is_scripting():  # TorchScript skips this block.
            blocks: list[Any] = list(self.body)
            is_separable = all(len(block.branch) == 2 for block in blocks)  # SCR has two layers.
            if is_separable and is_plain_inference(self, image):
                return _run_folded(blocks, _split_channels_last(self.stem(_channels_last(image))))
        features = self.split(_pad_to_even_sides(self.stem(image)))
        return self.body(_channels_last(features))

    def forward(self, image: Tensor) -> Tensor:
        if self.logarithm:
            image = torch.cat([image, _log_channel(image)], dim=1)
        features = self._features_on_sub_grids(image)
        output = self.join(self.head(features).float())
        for axis in range(2, output.ndim):  # Cut the padding off.
            output = output.narrow(axis, 0, image.shape[axis])
        return softplus(output + self.unit).log()
