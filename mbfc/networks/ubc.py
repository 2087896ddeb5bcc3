"""UBC's encoder (Perez-Caballero et al., 2024)."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

from monai.networks.blocks import Convolution
from torch import Tensor, nn
from torch.nn.functional import avg_pool3d, interpolate, pad, softplus

from mbfc.errors import require
from mbfc.legacy import AcceptsOldTensorNames
from mbfc.networks.layers import WHERE_SOFTPLUS_IS_ONE, instance_norm


def _blurred(points: Tensor) -> Tensor:
    """Average each point with its neighbours. Two means of pairs give weights of 1, 2 and 1."""
    points = pad(points, [1] * 6, mode="replicate")
    points = avg_pool3d(points, kernel_size=2, stride=1)
    return avg_pool3d(points, kernel_size=2, stride=1)


class UBCNet(AcceptsOldTensorNames):
    """Strided convolutions down to control points of the inverse field, 7³ for a 100³ input.

    Args:
        channels: Channels after each convolution.
        strides: Their strides. Three halvings leave 13³ control points.
        control_points: Resize the control grid to this many points per axis. 0 leaves it.
        norm: ``batch``, as in the paper, or ``instance``, which acts alike in training and in use.
        blur: Times to average each control point with its neighbours.

    Returns:
        Called on a ``(B, 1, I, J, K)`` batch, the log fields, in the same shape.

    Example:
        >>> import torch
        >>> from mbfc.networks import UBCNet
        >>> network = UBCNet(channels=(4, 4), strides=(2, 2))
        >>> network(torch.rand(1, 1, 16, 12, 10)).shape
        torch.Size([1, 1, 16, 12, 10])
    """

    def __init__(
        self,
        *,
        channels: Sequence[int] = (16, 32, 64, 128),
        strides: Sequence[int] = (2, 2, 2, 2),
        control_points: int = 0,
        norm: str = "batch",
        blur: int = 0,
    ) -> None:
        super().__init__()
        require(norm in ("batch", "instance"), f"norm must be batch or instance, not {norm!r}.")
        layer = partial(Convolution, 3, adn_ordering="AN", act="relu")
        self.encoder = nn.Sequential()
        for (inputs, outputs), stride in zip(pairwise((1, *channels)), strides, strict=True):
            layer_norm = "batch" if norm == "batch" else instance_norm(outputs)
            self.encoder.append(layer(inputs, outputs, strides=stride, norm=layer_norm))
        self.head = nn.Conv3d(channels[-1], 1, kernel_size=1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.unit = WHERE_SOFTPLUS_IS_ONE  # TorchScript reads attributes, but not globals.
        self.control_points = control_points
        self.blur = blur

    def inverse_field(self, image: Tensor, size: list[int]) -> Tensor:
        """Return the ``(B, 1, *size)`` factors that correct the images, with the same corners."""
        points = self.head(self.encoder(image)).float()
        for _ in range(self.blur):
            points = _blurred(points)
        points = softplus(points + self.unit)
        if self.control_points > 0:
            grid = [self.control_points] * 3
            points = interpolate(points, grid, mode="trilinear", align_corners=True)
        return interpolate(points, size, mode="trilinear", align_corners=True)

    def forward(self, image: Tensor) -> Tensor:
        return -self.inverse_field(image, list(image.shape[2:])).log()
