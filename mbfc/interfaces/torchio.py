"""Bias-field correction as a TorchIO transform."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from monai.data import MetaTensor

from mbfc.errors import naming, require
from mbfc.methods import DEFAULT, create_method
from mbfc.transforms import CorrectBiasFieldd

_INSTALL = "Run: pip install 'torchio>=1,<2'"
try:
    import torchio as tio
except ImportError as error:
    raise ImportError(f"{__name__} needs TorchIO. {_INSTALL}") from error
if not tio.__version__.startswith("1."):  # Transforms of version 2 have another interface.
    raise ImportError(f"{__name__} needs TorchIO 1, not {tio.__version__}. {_INSTALL}")

__all__ = ["CorrectBiasField"]


class CorrectBiasField(tio.IntensityTransform):
    """Remove the bias field from each scalar image of a subject. Label maps are left alone.

    Each image gets its own field, except for echoes and other files of one acquisition. Put the
    transform before any normalisation, since it needs magnitudes.

    Args:
        method: A name from ``mbfc methods``.
        mask_key: The subject's image that says where to fit. The whole image is corrected.
        weights_key: Its image of confidence per voxel. Neither of these two is corrected.
        channel_wise: Fit a field to each channel, as different contrasts need. By default the
            channels are a series, and share one.
        share_field: Fit one field to all images, which keeps their ratios.
        options: The method's options.
        **kwargs: Those of every TorchIO transform, such as ``include``, ``exclude`` and ``keep``.

    Images are ``(C, I, J, K)``, and come back as float32 on the same grid.

    Example:
        >>> import torch
        >>> import torchio as tio
        >>> from mbfc.interfaces.torchio import CorrectBiasField
        >>> ramp = torch.linspace(80, 120, 12).expand(1, 12, 12, 12)
        >>> subject = tio.Subject(t1=tio.ScalarImage(tensor=ramp))
        >>> corrected = CorrectBiasField("n4")(subject)
        >>> bool(corrected.t1.data.std() < subject.t1.data.std())
        True
    """

    def __init__(
        self,
        method: str = DEFAULT,
        *,
        mask_key: str | None = None,
        weights_key: str | None = None,
        channel_wise: bool = False,
        share_field: bool = False,
        options: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.method = method
        self.mask_key = mask_key
        self.weights_key = weights_key
        self.channel_wise = channel_wise
        self.share_field = share_field
        self.options = dict(options or {})
        # What TorchIO notes in a subject's history, and builds the transform from again.
        self.args_names = [
            "method",
            "mask_key",
            "weights_key",
            "channel_wise",
            "share_field",
            "options",
        ]
        # Refuse bad arguments now, and not in a loader's worker.
        create_method(method, self.options)
        self._transform_for(["image"])

    def apply_transform(self, subject: tio.Subject) -> tio.Subject:
        """Correct the subject's images in place. TorchIO calls this on a copy."""
        masks = {}
        for option, key in (("mask_key", self.mask_key), ("weights_key", self.weights_key)):
            if key is not None:
                require(
                    isinstance(subject.get(key), tio.Image),
                    f"the subject has no image {key!r}. Set {option} to one of "
                    f"{', '.join(subject.get_images_dict(intensity_only=False))}.",
                )
                masks[key] = subject[key]
        images = {
            key: image for key, image in self.get_images_dict(subject).items() if key not in masks
        }
        if not images:
            return subject
        data = {key: _as_meta_tensor(image) for key, image in (images | masks).items()}
        # TorchIO makes NumPy raise where it would warn. No scan is to fail by this route alone.
        with naming(f"{self.name} on {', '.join(images)}"), np.errstate(all="warn", under="ignore"):
            corrected = self._transform_for(list(images))(data)
        for key, image in images.items():
            image.set_data(corrected[key].as_tensor())
        return subject

    def _transform_for(self, keys: list[str]) -> CorrectBiasFieldd:
        """Return the MONAI transform that does the work, for the images with these keys."""
        return CorrectBiasFieldd(
            keys,
            self.method,
            mask_key=self.mask_key,
            weights_key=self.weights_key,
            channel_wise=self.channel_wise,
            share_field=self.share_field,
            **self.options,
        )


def _as_meta_tensor(image: tio.Image) -> MetaTensor:
    """Convert an image. Its file's name tells the kind of scan, its b-values and its echoes."""
    meta = {"filename_or_obj": str(image.path)} if isinstance(image.path, Path) else {}
    return MetaTensor(image.data, meta={**meta, "affine": np.array(image.affine)})
