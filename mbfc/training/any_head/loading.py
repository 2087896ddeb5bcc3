"""Listing real heads, and marking their brains."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform

from mbfc.backend.arrays import to_numpy
from mbfc.backend.metatensors import Data, affine_of
from mbfc.errors import require
from mbfc.io.discovery.companions import companion_of
from mbfc.io.formats.names import stem_of
from mbfc.io.masks import aligned
from mbfc.io.read_write import read_scan
from mbfc.io.scan import Scan
from mbfc.training.any_head.head import OUTSIDE_BRAIN
from mbfc.training.default_method.sources import brain_around
from mbfc.transforms.base import image_tensor, metadata_of, spacing_of, wrap_like


def named_scans(folder: Any, names: Sequence[str]) -> list[dict[str, str]]:
    """List some of a folder's scans, at any depth, as the items of a MONAI dataset.

    Args:
        folder: The folder, or ``None`` for an empty list.
        names: The names of NIfTI files, without their endings.

    Returns:
        A dictionary ``{"scan": path}`` for each name.

    Example:
        >>> from pathlib import Path
        >>> from mbfc.training import named_scans
        >>> Path("child_t1w.nii.gz").touch()
        >>> named_scans(".", ["child_t1w"])
        [{'scan': 'child_t1w.nii.gz'}]
    """
    if folder is None:
        return []
    paths = {stem_of(path): path for path in sorted(Path(str(folder)).rglob("*.nii*"))}
    missing = [name for name in names if name not in paths]
    require(
        not missing,
        f"{folder}: it has no scan named {', '.join(missing)}. Give the names of yours in the "
        "config, or leave the folder out.",
    )
    return [{"scan": str(paths[name])} for name in names]


class MarkBraind(MapTransform):
    """Lower a head's ``mask`` outside the brain, if a ``*_tissue`` file lies beside its scan.

    :class:`RandVaryHeadd` then knows brain from scalp, and a loss weighs the brain above the rest.

    Args:
        keys: The ``(1, I, J, K)`` image, as :class:`mbfc.transforms.ReferenceVolumed` leaves it.

    Returns:
        Called on a dictionary, the same with a ``mask`` of 1 in the brain, and of 0.4 in the rest
        of the head. Without such a file, the mask stays as it is.

    Example:
        >>> import nibabel as nib, numpy as np
        >>> from mbfc.training import MarkBraind
        >>> from mbfc.transforms import LoadScand, ReferenceVolumed
        >>> head, tissue = np.ones((30, 30, 30), "f4"), np.pad(np.ones((10, 10, 10), "u1"), 10)
        >>> nib.save(nib.Nifti1Image(head, np.eye(4)), "t1.nii")
        >>> nib.save(nib.Nifti1Image(tissue, np.eye(4)), "t1_tissue.nii")
        >>> data = ReferenceVolumed("scan", mask_key="mask")(LoadScand("scan")({"scan": "t1.nii"}))
        >>> mask = MarkBraind("image")(data)["mask"]
        >>> print(f"{mask[0, 15, 15, 15]:.1f} {mask[0, 2, 2, 2]:.1f}")
        1.0 0.4
    """

    def __init__(self, keys: KeysCollection) -> None:
        super().__init__(keys)

    def __call__(self, data: Data) -> dict[Hashable, Any]:
        result = dict(data)
        image = data[self.first_key(result)]
        file_name = metadata_of(image, "filename_or_obj")
        tissue_file = companion_of(Path(file_name), ["tissue"]) if file_name else None
        if tissue_file is None:
            return result
        scan = Scan(to_numpy(image_tensor(image)[0]), affine_of(image), file_name)
        labelled = torch.from_numpy(aligned(read_scan(tissue_file), scan) > 0)
        brain = brain_around(labelled, spacing_of(image))
        mask = torch.where(brain, 1.0, OUTSIDE_BRAIN * image_tensor(data["mask"]))
        result["mask"] = wrap_like(mask, data["mask"])
        return result
