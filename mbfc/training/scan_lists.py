"""Listing the files that a training run learns from, and holding some out for validation."""

from pathlib import Path
from typing import Any

from mbfc.errors import require
from mbfc.io.discovery.companions import mask_file_for
from mbfc.io.discovery.folder_survey import scans_in
from mbfc.training.targets import target_beside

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
    return _numbered(scans_in(folder, tag=tag) * copies, tag or "scan")


def _numbered(paths: list[Path], key: str) -> list[Item]:
    return [{key: str(path), "index": index} for index, path in enumerate(paths)]


def split(
    dataset_dir: Any, val_dir: Any = None, mask_dir: Any = None, *, targets: bool = False
) -> dict[str, list[Item]]:
    """Divide scans into those for training and those for validation, and say what they have.

    Args:
        dataset_dir: A folder of scans.
        val_dir: A folder of validation scans. Without it, every tenth scan is held out.
        mask_dir: A folder of masks, each under its scan's name or with ``_mask`` added. Not every
            scan needs one.
        targets: Whether the method learns from a ``*_field`` or ``*_clean`` file beside a scan.

    Returns:
        The lists ``train`` and ``val``, with items as :func:`files` gives them. An item may also
        have the path of its ``mask``, and with ``targets`` that of its ``target``.

    Example:
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from mbfc.training import split
        >>> for name in ("a.nii", "b.nii"):
        ...     nib.save(nib.Nifti1Image(np.ones((4, 4, 4), "f4"), np.eye(4)), name)
        >>> split(".")
        Found 2 scans: 0 with a target, and 0 with a mask.
        {'train': [{'scan': 'b.nii', 'index': 1}], 'val': [{'scan': 'a.nii', 'index': 0}]}
    """
    scans = _with_companions(dataset_dir, mask_dir)
    held_out = [] if val_dir is None else _with_companions(val_dir, mask_dir)
    _report(scans + held_out, mask_dir, uses_targets=targets)
    if not targets:
        for item in scans + held_out:
            item.pop("target", None)
    if held_out:
        return {"train": scans, "val": held_out}
    require(
        len(scans) > 1, f"{dataset_dir}: one scan cannot be split. Add more, or pass --val_dir."
    )
    training = [scan for scan in scans if scan["index"] % _HOLD_OUT_EVERY != 0]
    return {"train": training, "val": scans[::_HOLD_OUT_EVERY]}


def _with_companions(folder: Any, mask_dir: Any) -> list[Item]:
    """List a folder's scans, each with any target and any mask."""
    items = files(folder)
    masks = None if mask_dir is None else Path(str(mask_dir))
    if masks is not None:
        require(masks.is_dir(), f"{masks}: no such folder. Check --mask_dir.")
        if Path(str(folder)).resolve() in masks.resolve().parents:  # Those files are no scans.
            items = _numbered(scans_in(folder, skip=[masks]), "scan")
    for item in items:
        scan = Path(item["scan"])
        target = target_beside(scan)
        if target is not None:
            item["target"] = str(target)
        if masks is not None:
            mask = mask_file_for(masks / scan.relative_to(str(folder)), "mask", [scan])
            if mask is not None:
                item["mask"] = str(mask)
    return items


def _report(items: list[Item], mask_dir: Any, *, uses_targets: bool) -> None:
    target_count = sum("target" in item for item in items)
    mask_count = sum("mask" in item for item in items)
    first_name = Path(items[0]["scan"]).name
    require(
        mask_dir is None or mask_count > 0,
        f"{mask_dir} holds no mask for any scan. Name each like its scan, such as {first_name}.",
    )
    noun = "scan" if len(items) == 1 else "scans"
    print(f"Found {len(items)} {noun}: {target_count} with a target, and {mask_count} with a mask.")
    if target_count > 0 and not uses_targets:
        print("This config does not learn from targets. The shipped deepn4 and biasnet do.")


def split_heads(labels_dir: Any, copies: int = 1) -> dict[str, list[Item]]:
    """Divide label maps into those for training and those for validation.

    Args:
        labels_dir: A folder of ``*_labels`` maps, or ``None`` for empty lists.
        copies: How many times each head is listed. Each copy is simulated as another scan.

    Returns:
        The lists ``train`` and ``val``. Every tenth head is held out with all its copies, unless
        there is only one head.

    Example:
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from mbfc.training import split_heads
        >>> nib.save(nib.Nifti1Image(np.ones((4, 4, 4), "u1"), np.eye(4)), "head_labels.nii")
        >>> split_heads(".")
        {'train': [{'labels': 'head_labels.nii', 'index': 0}], 'val': []}
    """
    items = files(labels_dir, "labels", copies) if labels_dir else []
    head_count = len(items) // copies
    parts: dict[str, list[Item]] = {"train": [], "val": []}
    for item in items:
        head_number = item["index"] % head_count
        is_held_out = head_count > 1 and head_number % _HOLD_OUT_EVERY == 0
        parts["val" if is_held_out else "train"].append(item)
    return parts
