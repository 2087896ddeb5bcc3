"""Listing the files that a training run learns from, and holding some out for validation."""

from typing import Any

from mbfc.errors import require
from mbfc.io.discovery.folder_survey import scans_in

_HOLD_OUT_EVERY = 10
Item = dict[str, Any]  # An entry of a MONAI dataset.


def files(folder: Any, tag: str | None = None, copies: int = 1) -> list[Item]:
    """List a folder's scans as the items of a MONAI dataset.

    Args:
        folder: The folder.
        tag: List the files whose names end in this word, such as ``labels``, and not the scans.
        copies: How many times the whole list is repeated.

    Returns:
        For each file its path, under the key ``scan`` or ``tag``, and its ``index`` in the list.

    Example:
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from mbfc.training import files
        >>> nib.save(nib.Nifti1Image(np.ones((4, 4, 4), "f4"), np.eye(4)), "t1.nii")
        >>> files(".")
        [{'scan': 't1.nii', 'index': 0}]
    """
    require(folder is not None, "training needs a folder of scans. Pass --dataset_dir.")
    paths = scans_in(folder, tag=tag) * copies
    key = tag or "scan"
    return [{key: str(path), "index": index} for index, path in enumerate(paths)]


def split(dataset_dir: Any, val_dir: Any = None) -> dict[str, list[Item]]:
    """Divide scans into those for training and those for validation.

    Args:
        dataset_dir: A folder of scans.
        val_dir: A folder of validation scans. Without it, every tenth scan is held out.

    Returns:
        The lists ``train`` and ``val``, with items as :func:`files` gives them.

    Example:
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from mbfc.training import split
        >>> for name in ("a.nii", "b.nii"):
        ...     nib.save(nib.Nifti1Image(np.ones((4, 4, 4), "f4"), np.eye(4)), name)
        >>> split(".")
        {'train': [{'scan': 'b.nii', 'index': 1}], 'val': [{'scan': 'a.nii', 'index': 0}]}
    """
    scans = files(dataset_dir)
    if val_dir is not None:
        return {"train": scans, "val": files(val_dir)}
    require(
        len(scans) > 1, f"{dataset_dir}: one scan cannot be split. Add more, or pass --val_dir."
    )
    training = [scan for scan in scans if scan["index"] % _HOLD_OUT_EVERY != 0]
    return {"train": training, "val": scans[::_HOLD_OUT_EVERY]}


def split_heads(labels_dir: Any, copies: int = 1) -> dict[str, list[Item]]:
    """Divide label maps into those for training and those for validation.

    Args:
        labels_dir: A folder of ``*_labels`` maps, or ``None`` for empty lists.
        copies: How many times each head is listed. Each copy is simulated as another scan.

    Returns:
        The lists ``train`` and ``val``. Every tenth head is held out with all its copies, unless
        there is only one head.
    """
    items = files(labels_dir, "labels", copies) if labels_dir else []
    head_count = len(items) // copies
    parts: dict[str, list[Item]] = {"train": [], "val": []}
    for item in items:
        head_number = item["index"] % head_count
        is_held_out = head_count > 1 and head_number % _HOLD_OUT_EVERY == 0
        parts["val" if is_held_out else "train"].append(item)
    return parts
