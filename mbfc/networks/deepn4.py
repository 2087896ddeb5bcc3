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

_SLOPE = 0.01  # Of the authors' leaky ReLUs.
_FIRST_GAIN = 0.2  # About the spread of a real log field.


def _layer(before: int, after: int, kernel: int = 3, stride: int = 1, **more: Any) -> Convolution:
    return Convolution(
        3,
        before,
        after,
        stride,
        kernel,
        act=("leakyrelu", {"negative_slope": _SLOPE}),
        # One group per channel is instance norm, and is several times faster on a CPU.
        norm=("group", {"num_groups": after, "affine": False}),
        bias=False,
        **more,
    )


def _up(channels: int) -> Convolution:
    return _layer(channels, channels, 2, 2, is_transposed=True, padding=0, output_padding=0)


class DeepN4Net(AcceptsOldTensorNames):
    """A 3D U-Net with three poolings. The defaults give the paper's 19,328,418 parameters.

    Args:
        width: Channels of the first layer. All others are multiples of it.
        stride: Stride of the first layer. The output is interpolated back. The input is padded
            with zeros to a multiple of ``8 * stride``.
        output_norm: Standardise the last channel, as the authors do. This gives every scan's
            field the same variance over the padded volume.
    """

    def __init__(self, *, width: int = 32, stride: int = 1, output_norm: bool = True) -> None:
        super().__init__()
        w, self.stride = width, stride
        self.ec0 = _layer(1, w, stride + 2, stride, padding=1)
        self.ec1 = _layer(w, 2 * w)
        self.ec2, self.ec3 = _layer(2 * w, 2 * w), _layer(2 * w, 4 * w)
        self.ec4, self.ec5 = _layer(4 * w, 4 * w), _layer(4 * w, 8 * w)
        self.ec6, self.ec7 = _layer(8 * w, 8 * w), _layer(8 * w, 16 * w)
        self.el = nn.Conv3d(16 * w, 16 * w, 1)
        self.dc9, self.dc8, self.dc7 = _up(16 * w), _layer(24 * w, 8 * w), _layer(8 * w, 8 * w)
        self.dc6, self.dc5, self.dc4 = _up(8 * w), _layer(12 * w, 4 * w), _layer(4 * w, 4 * w)
        self.dc3, self.dc2, self.dc1 = _up(4 * w), _layer(6 * w, 2 * w), _layer(2 * w, 2 * w)
        self.dc0 = _layer(2 * w, 1, 1, conv_only=not output_norm)
        self.dl = nn.Conv3d(1, 1, 1)
        nn.init.constant_(self.dl.weight, _FIRST_GAIN)
        nn.init.zeros_(self.dl.bias)  # type: ignore[arg-type]

    def coarse(self, image: Tensor) -> Tensor:
        """Return the log field with one voxel for each step of the first layer."""
        cell = 8 * self.stride
        i, j, k = image.shape[2], image.shape[3], image.shape[4]
        spare = cell if max([i, j, k]) <= cell else 0  # One voxel alone cannot be normalised.
        a = self.ec1(self.ec0(pad(image, [0, -k % cell + spare, 0, -j % cell, 0, -i % cell])))
        b = self.ec3(self.ec2(max_pool3d(a, 2)))
        c = self.ec5(self.ec4(max_pool3d(b, 2)))
        x = self.el(self.ec7(self.ec6(max_pool3d(c, 2))))
        x = self.dc7(self.dc8(torch.cat([self.dc9(x), c], 1)))
        x = self.dc4(self.dc5(torch.cat([self.dc6(x), b], 1)))
        x = self.dc1(self.dc2(torch.cat([self.dc3(x), a], 1)))
        x = self.dl(self.dc0(x)).float()
        return x[:, :, : i // self.stride, : j // self.stride, : k // self.stride]

    def forward(self, image: Tensor) -> Tensor:
        x = self.coarse(image)
        return interpolate(x, image.shape[2:], mode="trilinear") if self.stride > 1 else x


def import_deepn4_checkpoint(source: str | Path, target: str | Path) -> None:
    """Convert the authors' ``checkpoint_epoch_264`` into weights for ``DeepN4Net()``."""
    stored = read_checkpoint(source)
    require(
        "model_state_dict" in stored,
        f"{source}: it has no 'model_state_dict'. Give the checkpoint of DeepN4's authors.",
    )
    require(not Path(target).exists(), f"{target}: it exists. Choose another path.")
    state = dict(stored["model_state_dict"])
    for key, value in state.items():
        # A transposed convolution of stride 1 is an ordinary one with a mirrored kernel.
        if key.startswith("d") and value.ndim == 5 and value.shape[-1] != 2:
            state[key] = value.transpose(0, 1).flip(2, 3, 4)
    network = DeepN4Net()
    load_state(network, state, source)
    with Staging() as staging:
        torch.save(network.state_dict(), staging.path(Path(target)))
