"""The values and the affine of a MetaTensor, without importing MONAI or torch."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from mbfc.backend.arrays import to_tensor
from mbfc.errors import require

Data = Mapping[Hashable, Any]  # What a dictionary transform is given.


def affine_of(image: Any) -> np.ndarray:
    """Return a MetaTensor's affine as a 4 x 4 array, or the identity for anything else."""
    require(
        not getattr(image, "pending_operations", None),
        "the image has lazy resampling pending. Call this transform from a Compose, or apply "
        "monai.transforms.ApplyPending first.",
    )
    if not hasattr(image, "affine"):
        return np.eye(4)
    given = np.asarray(image.affine.cpu(), dtype=np.float64)
    if given.ndim == 3:  # A batch has one for each image.
        given = given[0]
    axes = min(len(given) - 1, 3)  # A 2D image has a 3 x 3 affine.
    affine = np.eye(4)
    affine[:axes, :axes] = given[:axes, :axes]
    affine[:axes, 3] = given[:axes, -1]
    return affine


def plain(values: Any) -> Any:
    """Return an array, a tensor or a MetaTensor as an ordinary tensor."""
    if isinstance(values, np.ndarray):
        native_type = values.dtype.newbyteorder("=")  # Torch takes no other byte order.
        return to_tensor(values.astype(native_type, order="C"))
    return values.as_tensor() if hasattr(values, "as_tensor") else values
