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
from mbfc.transforms.base import image_tensor, metadata_of, required_entry, spacing_of, wrap_like


class Teacherd(MapTransform):
    """Estimate an image's field with one of mbfc's methods, for a network to learn from.

    Args:
        keys: The ``(1, I, J, K)`` image, as :class:`mbfc.transforms.ReferenceVolumed` leaves it.
            Its foreground must be under ``mask``.
        method: The teacher.
        target_key: If the data has this key, it is the path of the user's own field or clean scan,
            which replaces the teacher. :func:`split` lists it as ``target``.
        weights_key: If the data has this key, it is the user's mask, in which the teacher fits.
        **options: The teacher's options.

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

    def __init__(
        self,
        keys: KeysCollection,
        method: str = "pairfit",
        *,
        target_key: Hashable | None = None,
        weights_key: Hashable | None = None,
        **options: Any,
    ) -> None:
        super().__init__(keys)
        self.target_key = target_key
        self.weights_key = weights_key
        self.method = create_method(method, options)

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        result = dict(data)
        image = data[self.first_key(result)]
        foreground = image_tensor(data["mask"])[0] > 0
        users_mask = result.pop(self.weights_key, None)  # No later step needs it.
        weights = None if users_mask is None else image_tensor(users_mask)[0]
        volume = Volume(image_tensor(image)[0], spacing_of(image), foreground, weights)
        if self.target_key in data:
            file_name = metadata_of(image, "filename_or_obj")
            path = Path(file_name) if file_name else None
            scan = Scan(to_numpy(volume.image), affine_of(image), "the scan", path=path)
            log_field = read_log_field(Path(data[self.target_key]), scan, to_numpy(foreground))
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
