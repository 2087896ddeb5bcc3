"""The scans and masks that a bundle's run corrects."""

import json
import logging
from pathlib import Path
from typing import Any

from mbfc.bundles.workflows import flag
from mbfc.errors import require
from mbfc.io.discovery.companions import mask_file_for
from mbfc.io.discovery.folder_survey import survey_folder
from mbfc.io.discovery.kinds import Kind
from mbfc.io.discovery.selection import select
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.formats.names import output_name, with_tag
from mbfc.io.staging import Staging, check_outputs

_NOT_FOR_BUNDLES = "bundles read neither DICOM nor parts of files. Use mbfc correct."


def inputs(
    dataset_dir: Any,
    output_dir: Any,
    overwrite: Any = False,
    share_field: Any = False,
    mask_dir: Any = None,
) -> list[dict[str, Any]]:
    """List the scans that a bundle's run corrects, once their outputs are known to be writable.

    What has no bias field is skipped, and logged with the reason.

    Args:
        dataset_dir: A folder of scans. If it is ``None``, a generated phantom is written below
            ``output_dir`` and listed.
        output_dir: Where the corrected scans will be written.
        overwrite: Allow outputs that exist.
        share_field: Give all scans one field. Otherwise only those of one acquisition share one.
        mask_dir: A folder with a mask for each scan.

    Returns:
        The items of a MONAI dataset, each with a path under ``scan``. With ``mask_dir``, ``mask``
        lists the masks of the scans that share its field. If any scans share a field,
        ``scan_group`` names the item's group as JSON text, and is empty for a scan that is alone.

    Example:
        >>> import nibabel as nib
        >>> import numpy as np
        >>> from mbfc.bundles import inputs
        >>> nib.save(nib.Nifti1Image(np.ones((4, 4, 4), "f4"), np.eye(4)), "t1.nii")
        >>> inputs(".", "out")
        Correcting 1 scan into out/
        [{'scan': 't1.nii'}]
    """
    # MONAI's command line turns a name such as 2024 into a number.
    folder = Path(str(dataset_dir))
    output = Path(str(output_dir))
    mask_folder = None if mask_dir is None else Path(str(mask_dir))
    if dataset_dir is None:
        require(mask_folder is None, "--mask_dir needs --dataset_dir.")
        groups = [[_write_phantom(output / "input" / "phantom.nii.gz")]]
        other_inputs: list[Path] = []
        print("No --dataset_dir was given, so a generated phantom is corrected.")
    else:
        not_scans = (output,) if mask_folder is None else (output, mask_folder)
        groups, other_inputs = _groups_in(folder, skip=not_scans, share_field=flag(share_field))

    any_share_a_field = any(len(group) > 1 for group in groups)
    items = []
    for group in groups:
        common: dict[str, Any] = {}
        if any_share_a_field:  # Every item needs the same keys.
            common["scan_group"] = json.dumps(list(map(str, group))) if len(group) > 1 else ""
        if mask_folder is not None:
            masks = _masks_of(group, folder=folder, mask_folder=mask_folder)
            common["mask"] = [str(mask) for mask in masks]
            other_inputs += masks
        items += [{"scan": str(scan), **common} for scan in group]

    scans = [scan for group in groups for scan in group]
    outputs = [output / output_name(scan) for scan in scans]
    check_outputs(outputs, scans + other_inputs, overwrite=dataset_dir is None or flag(overwrite))
    noun = "scan" if len(scans) == 1 else "scans"
    print(f"Correcting {len(scans)} {noun} into {output}/")
    return items


def _masks_of(group: list[Path], *, folder: Path, mask_folder: Path) -> list[Path]:
    """Return the masks of the scans that share a field. One for the whole group is enough."""
    require(mask_folder.is_dir(), f"{mask_folder}: no such folder. Check --mask_dir.")
    names = [scan.relative_to(folder) for scan in group]
    masks = [mask_file_for(mask_folder / name, "mask", group) for name in names]
    require(
        any(masks),
        f"{mask_folder} holds no mask named {names[0]} or {with_tag(names[0], 'mask')}. Add one.",
    )
    return [mask for mask in masks if mask is not None]


def _groups_in(
    folder: Path, *, skip: tuple[Path, ...], share_field: bool
) -> tuple[list[list[Path]], list[Path]]:
    """Return the files that share each field, and the files that are skipped."""
    require(folder.is_dir(), f"{folder}: no such folder. Check the path.")
    survey = survey_folder(folder, skip=skip)
    # MONAI's engine cannot fail one scan and go on, so the run stops before it writes anything.
    require(not survey.failed, "\n".join(str(error) for error in survey.failed.values()))

    readable = []
    skipped = []
    for entry in survey.entries:
        # A bundle is given whole files. Of a file with several parts, it reads the magnitude.
        is_read_whole = isinstance(entry.source, Path) or entry.scan_type.kind is Kind.MAGNITUDE
        if is_read_whole and not is_dicom(entry.files[0]):
            readable.append(entry)
        else:
            skipped.append((entry, _NOT_FOR_BUNDLES))
    groups, skipped_by_kind = select(readable, share_field=share_field)
    skipped += skipped_by_kind

    log = logging.getLogger("mbfc.bundles")
    for path, reason in survey.skipped.items():
        log.warning("Skipped %s: %s", path, reason)
    skipped_files: list[Path] = []
    for entry, reason in skipped:
        log.warning("Skipped %s: %s", entry.source, reason)
        skipped_files += entry.files
    require(groups, f"{folder}: this folder holds no scans to correct. Check the path.")
    return [[entry.files[0] for entry in group] for group in groups], skipped_files


def _write_phantom(path: Path) -> Path:
    from mbfc.io.read_write import write_scan
    from mbfc.simulation.phantom import phantom_scan

    scan = phantom_scan()
    with Staging() as staging:
        write_scan(scan.data, scan, staging.path(path))
    return path
