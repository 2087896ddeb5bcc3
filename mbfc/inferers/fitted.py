"""N4 and PairFit as inferers, so that their bundles have the same parts as the others."""

from typing import Any
from warnings import warn

from monai.inferers import Inferer
from torch import Tensor

from mbfc.backend.metatensors import affine_of, plain
from mbfc.errors import MbfcWarning, require
from mbfc.io.geometry import voxel_sizes
from mbfc.methods import create_method
from mbfc.methods.base import Volume


class MethodInferer(Inferer):
    """Run a method that fits its field to the whole volume, such as N4 or PairFit.

    Call it as ``(inputs, network)``. The inputs are one MetaTensor of ``(1, C, I, J, K)``, whose
    channels are what :class:`mbfc.transforms.ReferenceVolumed` makes: the volume, its foreground
    and, if the user gave a mask, each voxel's weight. N4 ignores the network.

    Args:
        method: The method's name.
        **options: Its options.

    Returns:
        The log field, ``(1, 1, I, J, K)``, up to a constant.

    Example:
        >>> import torch
        >>> from mbfc.inferers import MethodInferer
        >>> volume = torch.linspace(0.9, 1.1, 12).expand(16, 14, 12)
        >>> inputs = torch.stack([volume, torch.ones_like(volume)])[None]
        >>> MethodInferer("n4", iterations=[10])(inputs, network=None).shape
        torch.Size([1, 1, 16, 14, 12])
    """

    def __init__(self, method: str, **options: Any) -> None:
        self.method = create_method(method, options)

    def __call__(self, inputs: Tensor, network: Any, **_: Any) -> Tensor:
        require(
            len(inputs) == 1 and inputs.shape[1] in (2, 3),
            "MethodInferer takes a batch of one, with a volume, its foreground and perhaps weights "
            f"as channels. It got shape {tuple(inputs.shape)}.",
        )
        channels = plain(inputs)[0]
        volume = Volume(
            image=channels[0],
            spacing=voxel_sizes(affine_of(inputs)),
            foreground=channels[1] > 0,
            weights=channels[2] if len(channels) == 3 else None,
        )
        if hasattr(self.method, "fit"):  # A trained method can use the bundle's network.
            log_field = self.method.fit(volume, network)
        else:
            log_field = self.method(volume)
        for message in volume.warnings:
            warn(message, MbfcWarning, stacklevel=2)
        return log_field[None, None]
