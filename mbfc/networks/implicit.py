"""The two networks of implicit training (Simkó et al., 2022). Both keep the field in [0.5, 2]."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, max_pool2d, pad


def _gentle_slopes(image: Tensor) -> Tensor:
    log_image = (image + 0.02).log()
    maps, bright = [0.3 * (log_image + 1)], (8 * image).clamp(max=1.0) ** 4
    for axis in (2, 3):
        for distance, width in ((1, 0.03), (4, 0.05)):
            step = (log_image.roll(-distance, axis) - log_image) / width
            maps.append(2 * bright * step * (-0.5 * step * step).exp())
    return torch.cat(maps, 1)


class _Halving(nn.Module):
    def __init__(self, before: int, after: int, activation: bool) -> None:
        super().__init__()
        self.strided = nn.Conv2d(before, after, 3, stride=2)
        self.plain = nn.Conv2d(after, after, 3, padding=1)
        self.shortcut = nn.Conv2d(before, after, 3, stride=2)
        self.norm = nn.BatchNorm2d(after, eps=1e-3)
        self.activation = nn.LeakyReLU(0.1) if activation else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        x = pad(x, [0, 1, 0, 1])  # Keras pads a strided layer after each axis only.
        return self.norm(self.plain(self.activation(self.strided(x))) + self.shortcut(x))


class CosineNet(nn.Module):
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
        for before, after in pairwise((5 if slopes else 1, *stem)):
            layers.append(nn.Conv2d(before, after, 3, padding=1))
            layers += [nn.LeakyReLU(0.1)] * activation
        layers.append(nn.BatchNorm2d(stem[-1], eps=1e-3))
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
    return nn.Sequential(
        nn.Conv2d(before, after, 3, padding=1, padding_mode="replicate"),
        nn.ReLU(),
        nn.Conv2d(after, after, 3, padding=1, padding_mode="replicate"),
        nn.ReLU(),
        nn.BatchNorm2d(after),
    )


class ImplicitUNet(nn.Module):
    """The paper's U-Net, which blurs after every step up.

    Args:
        channels: Channels at each level. The input's sides must be multiples of 2 to that count.
        blur: Standard deviation of the blur, in pixels of each level.
    """

    kernel: Tensor

    def __init__(
        self, *, channels: Sequence[int] = (16, 32, 64, 128, 256), blur: float = 2
    ) -> None:
        super().__init__()
        self.down = nn.ModuleList(_pair(a, b) for a, b in pairwise((1, *channels)))
        self.up = nn.ModuleList(
            _pair(a + b, b) for a, b in pairwise((channels[-1], *channels[::-1]))
        )
        self.head = nn.Conv2d(channels[0], 1, 1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.radius, self.limit = round(2 * blur), math.log(2)
        taps = (-0.5 * (torch.arange(-self.radius, self.radius + 1) / blur) ** 2).exp()
        self.register_buffer("kernel", torch.outer(taps, taps) / taps.sum() ** 2, persistent=False)

    def forward(self, image: Tensor) -> Tensor:
        x, skips = image, []
        for level in self.down:
            skips.append(level(x))
            x = max_pool2d(skips[-1], 2)
        for level in self.up:
            x = level(
                torch.cat([interpolate(x, scale_factor=2.0, mode="bilinear"), skips.pop()], 1)
            )
            padded = pad(x, [self.radius] * 4, mode="replicate")
            x = conv2d(padded, self.kernel.repeat(x.shape[1], 1, 1, 1), groups=x.shape[1])
        return self.limit * self.head(x).float().tanh()
