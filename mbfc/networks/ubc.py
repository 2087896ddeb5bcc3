"""UBC's encoder (Perez-Caballero et al., 2024)."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from math import expm1, log

from monai.networks.blocks import Convolution
from torch import Tensor, nn
from torch.nn.functional import avg_pool3d, interpolate, pad, softplus

from mbfc.errors import require
from mbfc.legacy import AcceptsOldTensorNames


def _grouped(channels: int) -> tuple[str, dict[str, int]]:
    """One group per channel is instance norm, and is several times faster on a CPU."""
    return "group", {"num_groups": channels}


class UBCNet(AcceptsOldTensorNames):
    """Strided convolutions down to control points of the inverse field, 7³ for a 100³ input.

    Args:
        channels: Channels after each convolution.
        strides: Their strides. Three halvings leave 13³ control points.
        control_points: Resize the control grid to this many points per axis. 0 leaves it.
        norm: ``batch``, as in the paper, or ``instance``, which acts alike in training and in use.
        blur: Times to average each control point with its neighbours.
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
        layers = [
            layer(before, after, stride, norm=norm if norm == "batch" else _grouped(after))
            for (before, after), stride in zip(pairwise((1, *channels)), strides, strict=True)
        ]
        self.encoder = nn.Sequential(*layers)
        self.head = nn.Conv3d(channels[-1], 1, 1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.unit = log(expm1(1))  # Where softplus is 1.
        self.control_points, self.blur = control_points, blur

    def inverse_field(self, image: Tensor, size: list[int]) -> Tensor:
        """Return what the image is multiplied by, on a grid of ``size`` with the same corners."""
        points = self.head(self.encoder(image)).float()
        for _ in range(self.blur):  # Two means of pairs give weights of 1, 2 and 1.
            points = avg_pool3d(avg_pool3d(pad(points, [1] * 6, mode="replicate"), 2, 1), 2, 1)
        points = softplus(points + self.unit)
        if self.control_points > 0:
            grid = [self.control_points] * 3
            points = interpolate(points, grid, mode="trilinear", align_corners=True)
        return interpolate(points, size, mode="trilinear", align_corners=True)

    def forward(self, image: Tensor) -> Tensor:
        return -self.inverse_field(image, list(image.shape[2:])).log()
