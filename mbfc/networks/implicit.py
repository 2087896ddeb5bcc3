"""The two networks of implicit training (Simkó et al., 2022). Both keep the field in [0.5, 2]."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import torch
from monai.networks.blocks import Convolution
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, max_pool2d, pad

from mbfc.legacy import AcceptsOldTensorNames

_SLOPE = 0.1  # Of the leaky ReLUs.
_SLOPE_MAPS = 5  # What _gentle_slopes returns.
_KERAS_EPSILON = 1e-3  # The authors' batch norm is Keras's.


def _gentle_slopes(image: Tensor, black: float = 0.02, dim: float = 0.125) -> Tensor:
    """Return the logarithm, and its steps over 1 and 4 pixels, each scaled to a spread near 1.

    ``black`` keeps the logarithm finite. Below ``dim``, steps are noise. Well above 3 % and 5 %
    they are edges. Both fade out.
    """
    log_image = (image + black).log()
    maps, bright = [0.3 * (log_image + 1)], (image / dim).clamp(max=1.0) ** 4
    for axis in (2, 3):
        for distance, width in ((1, 0.03), (4, 0.05)):
            step = (log_image.roll(-distance, axis) - log_image) / width
            maps.append(2 * bright * step * (-0.5 * step * step).exp())
    return torch.cat(maps, 1)


class _Halving(nn.Module):
    def __init__(self, before: int, after: int, activation: bool) -> None:
        super().__init__()
        act = ("leakyrelu", {"negative_slope": _SLOPE}) if activation else None
        self.strided = Convolution(2, before, after, 2, act=act, norm=None, padding=0)
        self.plain = Convolution(2, after, after, conv_only=True)
        self.shortcut = Convolution(2, before, after, 2, conv_only=True, padding=0)
        self.norm = nn.BatchNorm2d(after, eps=_KERAS_EPSILON)

    def forward(self, x: Tensor) -> Tensor:
        x = pad(x, [0, 1, 0, 1])  # Keras pads a strided layer after each axis only.
        return self.norm(self.plain(self.strided(x)) + self.shortcut(x))


class CosineNet(AcceptsOldTensorNames):
    """The authors' released network: an encoder that ends in a few cosine coefficients.

    Args:
        stem: Channels of the convolutions at full size.
        channels: Channels after each halving. What is left of the side is the number of cosine
            modes per axis: 4 for the defaults on 256 pixels.
        activation: Add leaky ReLUs. The authors' network has none, so it is affine.
        slopes: Look at the image's logarithm, and at its slopes where they are too gentle to be an
            edge. A field adds to those, whatever the picture shows.
    """

    def __init__(
        self,
        *,
        stem: Sequence[int] = (4, 12, 12),
        channels: Sequence[int] = (12, 24, 32, 48, 64, 64),
        activation: bool = False,
        slopes: bool = False,
    ) -> None:
        super().__init__()
        self.slopes = slopes
        layers: list[nn.Module] = []
        for before, after in pairwise((_SLOPE_MAPS if slopes else 1, *stem)):
            layers.append(Convolution(2, before, after, conv_only=True))
            layers += [nn.LeakyReLU(_SLOPE)] * activation
        layers.append(nn.BatchNorm2d(stem[-1], eps=_KERAS_EPSILON))
        layers += [_Halving(a, b, activation) for a, b in pairwise((stem[-1], *channels))]
        self.encoder = nn.Sequential(*layers)
        self.head = nn.Conv2d(channels[-1], 1, 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)  # type: ignore[arg-type]

    def _cosines(self, length: int, modes: int, like: Tensor) -> Tensor:
        """Return the ``(length, modes)`` basis of the inverse cosine transform."""
        mode = torch.arange(modes).to(like)
        angle = math.pi * (torch.arange(length).to(like)[:, None] + 0.5) * mode / length
        return angle.cos() * (1 + (mode > 0).to(like))

    def forward(self, image: Tensor) -> Tensor:
        image = _gentle_slopes(image) if self.slopes else image
        # The factor keeps early steps from throwing the field past the clip, where it would stick.
        coefficients = 0.05 * self.head(self.encoder(image)).float()
        rows = self._cosines(image.shape[2], coefficients.shape[2], coefficients)
        columns = self._cosines(image.shape[3], coefficients.shape[3], coefficients)
        return (1 + (rows @ coefficients @ columns.T).float()).clamp(0.5, 2.0).log()


def _pair(before: int, after: int) -> nn.Sequential:
    first = Convolution(2, before, after, act="relu", norm=None)
    second = Convolution(2, after, after, adn_ordering="AN", act="relu", norm="batch")
    first.conv.padding_mode = second.conv.padding_mode = "replicate"  # type: ignore[assignment]
    return nn.Sequential(first, second)


class ImplicitUNet(AcceptsOldTensorNames):
    """The paper's U-Net, which blurs after every step up.

    Args:
        channels: Channels at each level.
        blur: Standard deviation of the blur, in pixels of each level.
        stem: Channels of strided convolutions that come first, and see what ``slopes`` gives
            :class:`CosineNet`. Each halves the side. The output is interpolated back.
    """

    kernel: Tensor

    def __init__(
        self,
        *,
        channels: Sequence[int] = (16, 32, 64, 128, 256),
        blur: float = 2,
        stem: Sequence[int] = (),
    ) -> None:
        super().__init__()
        halving = partial(
            Convolution, 2, strides=2, kernel_size=4, padding=1, act="relu", norm=None
        )
        self.stem = nn.Sequential(*(halving(a, b) for a, b in pairwise((_SLOPE_MAPS, *stem))))
        self.strided, first = bool(stem), stem[-1] if stem else 1
        self.down = nn.ModuleList(_pair(a, b) for a, b in pairwise((first, *channels)))
        self.up = nn.ModuleList(
            _pair(a + b, b) for a, b in pairwise((channels[-1], *channels[::-1]))
        )
        self.head = nn.Conv2d(channels[0], 1, 1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.radius, self.limit = round(2 * blur), math.log(2)
        taps = (-0.5 * (torch.arange(-self.radius, self.radius + 1) / blur) ** 2).exp()
        self.register_buffer("kernel", torch.outer(taps, taps) / taps.sum() ** 2, persistent=False)

    def forward(self, image: Tensor) -> Tensor:
        x, skips = self.stem(_gentle_slopes(image)) if self.strided else image, []
        for level in self.down:
            skips.append(level(x))
            x = max_pool2d(skips[-1], 2, ceil_mode=True)
        for level in self.up:
            skip = skips.pop()
            x = level(torch.cat([interpolate(x, skip.shape[2:], mode="bilinear"), skip], 1))
            padded = pad(x, [self.radius] * 4, mode="replicate")
            x = conv2d(padded, self.kernel.repeat(x.shape[1], 1, 1, 1), groups=x.shape[1])
        x = self.limit * self.head(x).float().tanh()
        return interpolate(x, image.shape[2:], mode="bilinear") if self.strided else x
