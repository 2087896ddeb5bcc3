"""DeepN4's U-Net (Kanakaraj et al., 2024), and the importer for the authors' checkpoint."""

from pathlib import Path
from typing import Any

import torch
from monai.networks.blocks import Convolution
from torch import Tensor, nn
from torch.nn.functional import interpolate, max_pool3d, pad

from mbfc.backend.state_dicts import load_state, read_checkpoint
from mbfc.errors import require
from mbfc.io.staging import Staging
from mbfc.legacy import AcceptsOldTensorNames
from mbfc.networks.layers import instance_norm, leaky_relu

_LEAKY_SLOPE = 0.01  # The authors'.
_INITIAL_OUTPUT_GAIN = 0.2  # About the spread of a real log field.


def _layer(inputs: int, outputs: int, **options: Any) -> Convolution:
    """Return a convolution, 3 voxels wide by default, with instance norm and a leaky ReLU."""
    norm = instance_norm(outputs, affine=False)
    activation = leaky_relu(_LEAKY_SLOPE)
    return Convolution(3, inputs, outputs, act=activation, norm=norm, bias=False, **options)


def _upsampling(channels: int) -> Convolution:
    unpadded = {"padding": 0, "output_padding": 0}
    return _layer(channels, channels, kernel_size=2, strides=2, is_transposed=True, **unpadded)


class DeepN4Net(AcceptsOldTensorNames):
    """A 3D U-Net with three poolings. The defaults give the paper's 19,328,418 parameters.

    Args:
        width: Channels of the first layer. All others are multiples of it.
        stride: Stride of the first layer. The output is interpolated back. The input is padded
            with zeros to a multiple of ``8 * stride``.
        output_norm: Standardise the last channel, as the authors do. This gives every scan's
            field the same variance over the padded volume.

    Returns:
        Called on a ``(B, 1, I, J, K)`` batch, the log fields, in the same shape.

    Example:
        >>> import torch
        >>> from mbfc.networks import DeepN4Net
        >>> network = DeepN4Net(width=1)
        >>> network(torch.rand(1, 1, 16, 12, 10)).shape
        torch.Size([1, 1, 16, 12, 10])
    """

    def __init__(self, *, width: int = 32, stride: int = 1, output_norm: bool = True) -> None:
        super().__init__()
        self.stride = stride
        # The layers have the names of the authors' checkpoint: e for encoder, and d for decoder.
        self.ec0 = _layer(1, width, kernel_size=stride + 2, strides=stride, padding=1)
        self.ec1 = _layer(width, 2 * width)
        self.ec2 = _layer(2 * width, 2 * width)
        self.ec3 = _layer(2 * width, 4 * width)
        self.ec4 = _layer(4 * width, 4 * width)
        self.ec5 = _layer(4 * width, 8 * width)
        self.ec6 = _layer(8 * width, 8 * width)
        self.ec7 = _layer(8 * width, 16 * width)
        self.el = nn.Conv3d(16 * width, 16 * width, kernel_size=1)

        self.dc9 = _upsampling(16 * width)
        self.dc8 = _layer((16 + 8) * width, 8 * width)
        self.dc7 = _layer(8 * width, 8 * width)
        self.dc6 = _upsampling(8 * width)
        self.dc5 = _layer((8 + 4) * width, 4 * width)
        self.dc4 = _layer(4 * width, 4 * width)
        self.dc3 = _upsampling(4 * width)
        self.dc2 = _layer((4 + 2) * width, 2 * width)
        self.dc1 = _layer(2 * width, 2 * width)
        self.dc0 = _layer(2 * width, 1, kernel_size=1, conv_only=not output_norm)
        self.dl = nn.Conv3d(1, 1, kernel_size=1)
        nn.init.constant_(self.dl.weight, _INITIAL_OUTPUT_GAIN)
        nn.init.zeros_(self.dl.bias)  # type: ignore[arg-type]

    def _padded(self, image: Tensor) -> Tensor:
        """Pad the far end of each axis, so that the first layer and three poolings divide it."""
        multiple = 8 * self.stride
        rows, columns, slices = image.shape[2], image.shape[3], image.shape[4]
        extra_slices = -slices % multiple
        if max([rows, columns, slices]) <= multiple:
            extra_slices += multiple  # Or the lowest level is one voxel, which has no variance.
        return pad(image, [0, extra_slices, 0, -columns % multiple, 0, -rows % multiple])

    def coarse(self, image: Tensor) -> Tensor:
        """Return the log field before it is interpolated: one voxel for each ``stride`` voxels."""
        full_size = self.ec1(self.ec0(self._padded(image)))
        half_size = self.ec3(self.ec2(max_pool3d(full_size, 2)))
        quarter_size = self.ec5(self.ec4(max_pool3d(half_size, 2)))
        features = self.el(self.ec7(self.ec6(max_pool3d(quarter_size, 2))))

        features = self.dc7(self.dc8(torch.cat([self.dc9(features), quarter_size], dim=1)))
        features = self.dc4(self.dc5(torch.cat([self.dc6(features), half_size], dim=1)))
        features = self.dc1(self.dc2(torch.cat([self.dc3(features), full_size], dim=1)))
        log_field = self.dl(self.dc0(features)).float()

        sides = [side // self.stride for side in image.shape[2:]]
        return log_field[:, :, : sides[0], : sides[1], : sides[2]]

    def forward(self, image: Tensor) -> Tensor:
        log_field = self.coarse(image)
        if self.stride > 1:
            log_field = interpolate(log_field, image.shape[2:], mode="trilinear")
        return log_field


def import_deepn4_checkpoint(source: str | Path, target: str | Path) -> None:
    """Convert the checkpoint of DeepN4's authors into weights for ``DeepN4Net()``.

    Args:
        source: Their file ``checkpoint_epoch_264``.
        target: Where to write the state dict. It must not exist.
    """
    stored = read_checkpoint(source)
    require(
        "model_state_dict" in stored,
        f"{source}: it has no 'model_state_dict'. Give the checkpoint of DeepN4's authors.",
    )
    require(not Path(target).exists(), f"{target}: it exists. Choose another path.")
    state = dict(stored["model_state_dict"])
    for name, values in state.items():
        # The authors' whole decoder is transposed convolutions. Those that do not upsample have
        # stride 1, and so are ordinary convolutions with a mirrored kernel.
        is_decoder_kernel = name.startswith("d") and values.ndim == 5
        if is_decoder_kernel and values.shape[-1] != 2:
            state[name] = values.transpose(0, 1).flip(2, 3, 4)
    network = DeepN4Net()
    load_state(network, state, source)
    with Staging() as staging:
        torch.save(network.state_dict(), staging.path(Path(target)))
