"""N4 and PairFit as inferers."""

from typing import Any

from monai.inferers import Inferer
from torch import Tensor

from mbfc.backend.metatensors import affine_of, plain
from mbfc.io.geometry import voxel_sizes
from mbfc.methods import create_method
from mbfc.methods.base import Volume


class MethodInferer(Inferer):
    """Run a method that fits its field to the whole volume, such as N4.

    The input is a batch of one MetaTensor. Its channels are a volume, its foreground and, if the
    user gave a mask, the weight of each voxel.

    Args:
        method: The method's name.
        **options: Its options.
    """

    def __init__(self, method: str, **options: Any) -> None:
        self.method = create_method(method, options)

    def __call__(self, inputs: Tensor, network: Any, **_: Any) -> Tensor:
        ((image, foreground, *weights),) = plain(inputs)
        volume = Volume(image, voxel_sizes(affine_of(inputs)), foreground > 0, *weights)
        fit = getattr(self.method, "fit", None)
        return (fit(volume, network) if fit else self.method(volume))[None, None]
