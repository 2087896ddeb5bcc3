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
from mbfc.networks.layers import leaky_relu

_LEAKY_SLOPE = 0.1
_SLOPE_CHANNELS = 5  # What _gentle_slopes returns.
_KERAS_EPSILON = 1e-3  # The authors' batch norm is Keras's.


def _gentle_slopes(image: Tensor) -> Tensor:
    """Map ``(B, 1, H, W)`` images to their logarithm and its steps over 1 and 4 pixels per axis.

    Each of the five channels is scaled to a spread near 1. The shipped weights were trained with
    these numbers, so changing one needs new weights. They are local because TorchScript reads no
    global numbers.
    """
    black_level = 0.02  # Keeps the logarithm finite.
    noise_level = 0.125  # In darker pixels the steps are noise, and fade out.
    log_image = (image + black_level).log()
    brightness = (image / noise_level).clamp(max=1.0).square().square()  # Quicker than ** 4.
    channels = [0.3 * (log_image + 1)]
    for axis in (2, 3):
        # A step well above 3 % or 5 % is an edge and not shading, and fades out too.
        for distance, largest_step in ((1, 0.03), (4, 0.05)):
            step = (log_image.roll(-distance, axis) - log_image) / largest_step
            step = step.clamp(-7.0, 7.0)  # Larger ones give 0 too, through slow denormal numbers.
            channels.append(2 * brightness * step * (-0.5 * step * step).exp())
    return torch.cat(channels, dim=1)


def _cosine_basis(length: int, modes: int, other: Tensor) -> Tensor:
    """Return the ``(length, modes)`` basis of the inverse cosine transform, typed as ``other``."""
    mode = torch.arange(modes).to(other)
    pixel_centre = torch.arange(length).to(other)[:, None] + 0.5
    angle = math.pi * pixel_centre * mode / length
    multiplicity = torch.where(mode > 0, 2, 1).to(other)
    return angle.cos() * multiplicity


class _Halving(nn.Module):
    """A residual block that halves each side."""

    def __init__(self, inputs: int, outputs: int, *, activation: bool) -> None:
        super().__init__()
        act = leaky_relu(_LEAKY_SLOPE) if activation else None
        self.strided = Convolution(2, inputs, outputs, strides=2, act=act, norm=None, padding=0)
        self.plain = Convolution(2, outputs, outputs, conv_only=True)
        self.shortcut = Convolution(2, inputs, outputs, strides=2, conv_only=True, padding=0)
        self.norm = nn.BatchNorm2d(outputs, eps=_KERAS_EPSILON)

    def forward(self, features: Tensor) -> Tensor:
        features = pad(features, [0, 1, 0, 1])  # Keras pads a strided layer at the far ends only.
        return self.norm(self.plain(self.strided(features)) + self.shortcut(features))


class CosineNet(AcceptsOldTensorNames):
    """The authors' released network: an encoder that ends in a few cosine coefficients.

    Args:
        stem: Channels of the convolutions at full size.
        channels: Channels after each halving. What is left of the side is the number of cosine
            modes per axis: 4 for the defaults on 256 pixels.
        activation: Add leaky ReLUs. The authors' network has none, so it is affine.
        slopes: Look at the image's logarithm, and at its slopes where they are too gentle to be an
            edge. A field adds to those, whatever the picture shows.

    Returns:
        Called on a ``(B, 1, H, W)`` batch, the log fields, in the same shape.

    Example:
        >>> import torch
        >>> from mbfc.networks import CosineNet
        >>> network = CosineNet(channels=(8, 8, 8))
        >>> network(torch.rand(2, 1, 32, 32)).shape
        torch.Size([2, 1, 32, 32])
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
        in_channels = _SLOPE_CHANNELS if slopes else 1
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise((in_channels, *stem)):
            layers.append(Convolution(2, inputs, outputs, conv_only=True))
            if activation:
                layers.append(nn.LeakyReLU(_LEAKY_SLOPE))
        layers.append(nn.BatchNorm2d(stem[-1], eps=_KERAS_EPSILON))
        for inputs, outputs in pairwise((stem[-1], *channels)):
            layers.append(_Halving(inputs, outputs, activation=activation))
        self.encoder = nn.Sequential(*layers)
        self.head = nn.Conv2d(channels[-1], 1, kernel_size=1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)  # type: ignore[arg-type]

    def forward(self, image: Tensor) -> Tensor:
        features = _gentle_slopes(image) if self.slopes else image
        # The factor keeps early steps from throwing the field past the clip, where it would stick.
        coefficients = 0.05 * self.head(self.encoder(features)).float()
        row_basis = _cosine_basis(image.shape[2], coefficients.shape[2], coefficients)
        column_basis = _cosine_basis(image.shape[3], coefficients.shape[3], coefficients)
        field = 1 + (row_basis @ coefficients @ column_basis.T).float()
        return field.clamp(0.5, 2.0).log()


def _two_convolutions(inputs: int, outputs: int) -> nn.Sequential:
    first = Convolution(2, inputs, outputs, act="relu", norm=None)
    second = Convolution(2, outputs, outputs, adn_ordering="AN", act="relu", norm="batch")
    for layer in (first, second):
        layer.conv.padding_mode = "replicate"  # MONAI's block has no argument for this.
    return nn.Sequential(first, second)


class ImplicitUNet(AcceptsOldTensorNames):
    """The paper's U-Net, which blurs after every step up.

    Args:
        channels: Channels at each level.
        blur: Standard deviation of the blur, in pixels of each level.
        stem: Channels of strided convolutions that come first, and see what ``slopes`` gives
            :class:`CosineNet`. Each halves the side. The output is interpolated back.

    Returns:
        Called on a ``(B, 1, H, W)`` batch, the log fields, in the same shape.

    Example:
        >>> import torch
        >>> from mbfc.networks import ImplicitUNet
        >>> network = ImplicitUNet(channels=(4, 4))
        >>> network(torch.rand(2, 1, 20, 15)).shape
        torch.Size([2, 1, 20, 15])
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
        self.strided = bool(stem)
        self.stem = nn.Sequential()
        for inputs, outputs in pairwise((_SLOPE_CHANNELS, *stem)):
            self.stem.append(halving(inputs, outputs))

        in_channels = stem[-1] if stem else 1
        self.down = nn.ModuleList()
        for inputs, outputs in pairwise((in_channels, *channels)):
            self.down.append(_two_convolutions(inputs, outputs))
        self.up = nn.ModuleList()
        for from_below, skipped in pairwise((channels[-1], *reversed(channels))):
            self.up.append(_two_convolutions(from_below + skipped, skipped))
        self.head = nn.Conv2d(channels[0], 1, kernel_size=1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.limit = math.log(2)  # Of the log field.

        self.radius = round(2 * blur)
        offsets = torch.arange(-self.radius, self.radius + 1)
        taps = (-0.5 * (offsets / blur) ** 2).exp()
        self.register_buffer("kernel", torch.outer(taps, taps) / taps.sum() ** 2, persistent=False)

    def _blurred(self, features: Tensor) -> Tensor:
        channels = features.shape[1]
        padded = pad(features, [self.radius] * 4, mode="replicate")
        return conv2d(padded, self.kernel.repeat(channels, 1, 1, 1), groups=channels)

    def forward(self, image: Tensor) -> Tensor:
        features = image
        if self.strided:  # CPUs convolve fastest with the channels last.
            slopes = _gentle_slopes(image).contiguous(memory_format=torch.channels_last)
            features = self.stem(slopes)
        skips = []
        for level in self.down:
            skips.append(level(features))
            features = max_pool2d(skips[-1], 2, ceil_mode=True)
        for level in self.up:
            skip = skips.pop()
            features = interpolate(features, skip.shape[2:], mode="bilinear")
            features = self._blurred(level(torch.cat([features, skip], dim=1)))
        log_field = self.limit * self.head(features).float().tanh()
        if self.strided:
            log_field = interpolate(log_field, image.shape[2:], mode="bilinear")
        return log_field
