"""What S2DNets' clustering adds to its field network: a polish, and tissue memberships."""

from collections.abc import Hashable
from typing import Any

import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform
from torch import Tensor

from mbfc.backend.metatensors import Data, plain
from mbfc.numerics.clustering import polish_by_clustering
from mbfc.numerics.slices import average_over_axes
from mbfc.transforms.base import image_tensor, required_entry, wrap_like
from mbfc.transforms.fields import to_native_grid


class PolishByClusteringd(MapTransform):
    """Improve a log field by fuzzy clustering of the image itself.

    Each step sorts the corrected voxels into four classes, and fits a spline to their distance
    from the classes' centres. This minimises the energy with which S2DNets is trained (Liang et
    al., 2025, https://arxiv.org/abs/2507.01326). It needs a good field to start from.

    Args:
        keys: The log field, ``(1, I, J, K)``, on a working cube.
        image_key: The image, on the same cube.
        steps: The number of steps. With 0 the field is left as it is.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with the polished log field in place of the given one.

    Example:
        >>> import torch
        >>> from mbfc.transforms import PolishByClusteringd
        >>> true_log_field = torch.linspace(-0.1, 0.1, 12).expand(1, 12, 12, 12)
        >>> tissues = torch.zeros(1, 12, 12, 12)
        >>> tissues[:, 1:11, 1:11, 1:11] = 1
        >>> data = {"image": tissues * true_log_field.exp(), "pred": 0.8 * true_log_field}
        >>> PolishByClusteringd("pred", steps=5)(data)["pred"].shape
        torch.Size([1, 12, 12, 12])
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
        self.image_key = image_key
        self.steps = steps

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            log_field = image_tensor(data[key])[0]
            image = image_tensor(required_entry(data, self.image_key, self, "image_key"))[0]
            polished = polish_by_clustering(image.to(log_field), log_field, self.steps)
            out[key] = wrap_like(polished[None], data[key])
        return out


class TissueMembershipsd(MapTransform):
    """Find each voxel's share in S2DNets' classes of tissue.

    The network sees the slices along all three axes, and their memberships are averaged.

    Args:
        keys: The image, ``(1, N, N, N)``, on a working cube.
        network: An :class:`mbfc.networks.S2DNets`.
        inferer: The ``SliceInferer`` that runs it.
        prepare: A dictionary transform that scales a stack of slices under the key ``image``.
        scan_key: The scan, ``(C, I, J, K)``, on its own grid.
        memberships_key: Where to store the result.
        allow_missing_keys: Skip a key that the data lacks, instead of raising an error.

    Returns:
        A copy of the dictionary, with ``(classes, I, J, K)`` memberships added. They sum to 1 in
        each voxel, and the darkest class comes first.

    Example:
        >>> import torch
        >>> from monai.inferers import SliceInferer
        >>> from mbfc.networks import S2DNets
        >>> from mbfc.transforms import TissueMembershipsd
        >>> network = S2DNets(width=4, classes=4).eval()  # Untrained, to keep the example small.
        >>> inferer = SliceInferer(roi_size=(32, 32), sw_batch_size=32)
        >>> classify = TissueMembershipsd("image", network=network, inferer=inferer)
        >>> data = {"image": torch.rand(1, 32, 32, 32), "scan": torch.rand(1, 40, 40, 20)}
        >>> classify(data)["memberships"].shape
        torch.Size([4, 40, 40, 20])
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
        self.network = network
        self.inferer = inferer
        self.prepare = prepare
        self.scan_key = scan_key
        self.memberships_key = memberships_key

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        out = dict(data)
        for key in self.key_iterator(out):
            scan = required_entry(data, self.scan_key, self, "scan_key")
            cube = image_tensor(data[key])[0].to(next(self.network.parameters()).device)
            with torch.no_grad():
                if hasattr(self.inferer, "memberships"):  # The first release's cuts its own slices.
                    memberships = self.inferer.memberships(cube, self.network)
                else:
                    memberships = average_over_axes(cube, self._classify_slices)
            on_scan = to_native_grid(memberships, working=data[key], native=scan)
            out[self.memberships_key] = wrap_like(on_scan, scan)
        return out

    def _classify_slices(self, stack: Tensor) -> Tensor:
        """Take ``(N, H, W)`` slices to ``(classes, N, H, W)`` memberships."""
        scaled = self.prepare({"image": stack[None]})["image"]
        return plain(self.inferer(scaled[None], self.network.memberships))[0]


TissueMembershipsD = TissueMembershipsDict = TissueMembershipsd
PolishByClusteringD = PolishByClusteringDict = PolishByClusteringd
