"""Training targets for real scans: another method's estimate, or the user's own field."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform, RandomizableTransform

from mbfc.backend.arrays import cast_like, to_numpy
from mbfc.backend.metatensors import Data, affine_of
from mbfc.correction.scale import finish_field
from mbfc.io.scan import Scan
from mbfc.methods import create_method
from mbfc.methods.base import Volume
from mbfc.training.targets import read_log_field
from mbfc.transforms.base import image_tensor, required_entry, spacing_of, wrap_like


class Teacherd(MapTransform):
    """Estimate an image's field with one of mbfc's methods, for a network to learn from.

    If the data names the user's own ``target``, as :func:`split` lists it, that is taken instead.

    Args:
        keys: The ``(1, I, J, K)`` image, as :class:`mbfc.transforms.ReferenceVolumed` leaves it.
            Its foreground must be under ``mask``. The teacher also gets any mask of the user's.
        method: The teacher.
        **options: Its options.

    Returns:
        Called on a dictionary, the same with the ``(1, I, J, K)`` field under ``field``.

    Example:
        >>> import torch
        >>> from mbfc.training import Teacherd
        >>> image = 1 + 0.1 * torch.rand(1, 12, 12, 12)
        >>> teacher = Teacherd("image", "n4", iterations=[2])
        >>> teacher({"image": image, "mask": image > 0})["field"].shape
        torch.Size([1, 12, 12, 12])
    """

    def __init__(self, keys: KeysCollection, method: str = "pairfit", **options: Any) -> None:
        super().__init__(keys)
        self.method = create_method(method, options)

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        result = dict(data)
        key = self.first_key(result)
        image = data[key]
        foreground = image_tensor(data["mask"])[0] > 0
        users_mask = result.pop(f"{key}_mask", None)
        weights = None if users_mask is None else image_tensor(users_mask)[0]
        volume = Volume(image_tensor(image)[0], spacing_of(image), foreground, weights)
        if "target" in data:
            scan = Scan(to_numpy(volume.image), affine_of(image), "the scan")
            log_field = read_log_field(Path(data["target"]), scan, to_numpy(foreground))
            log_field = cast_like(log_field, volume.image)
        else:
            log_field = self.method(volume)
        field, _ = finish_field(log_field, volume)
        result["field"] = wrap_like(field[None], image)
        return result


class N4Teacherd(Teacherd):
    """A :class:`Teacherd` whose method is ``n4``, as in DeepN4's paper.

    Example:
        >>> import torch
        >>> from mbfc.training import N4Teacherd
        >>> image = 1 + 0.1 * torch.rand(1, 12, 12, 12)
        >>> sorted(N4Teacherd("image", iterations=[2])({"image": image, "mask": image > 0}))
        ['field', 'image', 'mask']
    """

    def __init__(self, keys: KeysCollection, **options: Any) -> None:
        super().__init__(keys, "n4", **options)
        self.n4 = self.method  # Its released name.


class RandEvenOutd(RandomizableTransform, MapTransform):
    """Sometimes remove the known field, so that a network also sees scans that need no correction.

    Args:
        keys: The ``(C, ...)`` images. Their ``(1, ...)`` field is under ``field``.
        prob: How often.

    Returns:
        Called on a dictionary, either the same, or the divided images and a ``field`` of 1.

    Example:
        >>> import torch
        >>> from mbfc.training import RandEvenOutd
        >>> data = {"image": torch.tensor([[[6.0, 8.0]]]), "field": torch.tensor([[[3.0, 4.0]]])}
        >>> RandEvenOutd("image", prob=1)(data)["image"].tolist()
        [[[2.0, 2.0]]]
    """

    def __init__(self, keys: KeysCollection, prob: float = 0.25) -> None:
        MapTransform.__init__(self, keys)
        RandomizableTransform.__init__(self, prob)

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        result = dict(data)
        self.randomize(None)
        if not self._do_transform:
            return result
        field = image_tensor(required_entry(data, "field", self, "input"))
        for key in self.key_iterator(data):
            result[key] = wrap_like(image_tensor(data[key]) / field, data[key])
        result["field"] = wrap_like(torch.ones_like(field), data["field"])
        return result
