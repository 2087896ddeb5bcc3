"""What S2DNets' clustering adds to its field network."""

from collections.abc import Hashable
from typing import Any

import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform
from torch import Tensor

from mbfc.backend.metatensors import Data, plain
from mbfc.numerics.clustering import polish_by_clustering
from mbfc.numerics.slices import average_over_axes
from mbfc.transforms.base import channels, entry, like
from mbfc.transforms.fields import to_native


class PolishByClusteringd(MapTransform):
    """Refine a log field with closed-form steps of fuzzy clustering on the image itself.

    Args:
        keys: The log field, on a working cube.
        image_key: The image on the same cube.
        steps: Number of steps. With 0 the field is left as it is.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        image_key: Hashable = "image",
        steps: int = 20,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.image_key, self.steps = image_key, steps

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            log_field = channels(data[key])[0]
            image = channels(entry(data, self.image_key, self, "image_key"))[0].to(log_field)
            out[key] = like(polish_by_clustering(image, log_field, self.steps)[None], data[key])
        return out


class TissueMembershipsd(MapTransform):
    """Store each voxel's share in S2DNets' classes, darkest first, on the scan's grid.

    Args:
        keys: The volume on the working grid.
        network: An :class:`mbfc.networks.S2DNets`.
        inferer: The ``SliceInferer`` that runs it.
        prepare: The dictionary transform that scales a stack of slices, under the key ``image``.
        scan_key: The scan on its native grid.
        memberships_key: Where to store them.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        network: Any,
        inferer: Any,
        prepare: Any = dict,
        scan_key: Hashable = "scan",
        memberships_key: Hashable = "memberships",
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.network, self.inferer, self.prepare = network, inferer, prepare
        self.scan_key, self.memberships_key = scan_key, memberships_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            scan = entry(data, self.scan_key, self, "scan_key")
            volume = channels(data[key])[0].to(next(self.network.parameters()).device)
            with torch.no_grad():
                if hasattr(self.inferer, "memberships"):  # That of format version 1.
                    shares = self.inferer.memberships(volume, self.network)
                else:
                    shares = average_over_axes(volume, self._of_slices)
            out[self.memberships_key] = like(to_native(shares, data[key], scan), scan)
        return out

    def _of_slices(self, stack: Tensor) -> Tensor:
        scaled = self.prepare({"image": stack[None]})["image"]
        return plain(self.inferer(scaled[None], self.network.memberships))[0]


TissueMembershipsD = TissueMembershipsDict = TissueMembershipsd
PolishByClusteringD = PolishByClusteringDict = PolishByClusteringd
