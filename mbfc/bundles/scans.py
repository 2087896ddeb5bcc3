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


def inputs(
    dataset_dir: Any,
    output_dir: Any,
    overwrite: Any = False,
    share_field: Any = False,
    mask_dir: Any = None,
) -> list[dict[str, Any]]:
    """List the scans to correct, once their outputs are known to be writable.

    What has no bias field is skipped, and logged with the reason. Scans of one acquisition, or with
    ``share_field`` all, name each other under ``scan_group``. With ``mask_dir``, their masks are
    listed under ``mask``. With no ``dataset_dir``, write a generated phantom into ``output_dir``
    and list that.
    """
    folder, output, unused = Path(str(dataset_dir)), Path(str(output_dir)), list[Path]()
    masks = None if mask_dir is None else Path(str(mask_dir))
    if dataset_dir is None:
        require(masks is None, "--mask_dir needs --dataset_dir.")
        groups = [[_write_phantom(output / "input" / "phantom.nii.gz")]]
        print("No --dataset_dir was given, so a generated phantom is corrected.")
    else:
        groups, unused = _groups_in(folder, (output, masks or output), flag(share_field))
    items: list[dict[str, Any]] = []
    for group in groups:
        shared: dict[str, Any] = {}
        if any(len(other) > 1 for other in groups):
            shared["scan_group"] = json.dumps(list(map(str, group))) * (len(group) > 1)
        if masks:
            shared["mask"] = _masks_of(group, folder, masks)
            unused += map(Path, shared["mask"])
        items += [{"scan": str(scan), **shared} for scan in group]
    scans = [scan for group in groups for scan in group]
    replace = dataset_dir is None or flag(overwrite)
    check_outputs([output / output_name(scan) for scan in scans], scans + unused, overwrite=replace)
    print(f"Correcting {len(scans)} scan{'s' * (len(scans) > 1)} into {output}/")
    return items


def _masks_of(group: list[Path], folder: Path, masks: Path) -> list[str]:
    require(masks.is_dir(), f"{masks}: no such folder. Check --mask_dir.")
    names = [scan.relative_to(folder) for scan in group]
    found = [mask_file_for(masks / name, "mask", group) for name in names]
    require(
        any(found),
        f"{masks} holds no mask named {names[0]} or {with_tag(names[0], 'mask')}. Add one.",
    )
    return [str(path) for path in found if path]


def _groups_in(
    folder: Path, skip: tuple[Path, ...], share_field: bool
) -> tuple[list[list[Path]], list[Path]]:
    """Return the files that share each field, and those that are skipped."""
    require(folder.is_dir(), f"{folder}: no such folder. Check the path.")
    survey = survey_folder(folder, skip=skip)
    entries, others = survey.entries, survey.skipped
    # A bundle is given whole files. Of one with several parts, it reads the magnitude.
    usable, skipped = [], []
    for entry in entries:
        whole = isinstance(entry.source, Path) or entry.scan_type.kind is Kind.MAGNITUDE
        if whole and not is_dicom(entry.files[0]):
            usable.append(entry)
        else:
            skipped.append(
                (entry, "bundles read neither DICOM nor parts of files. Use mbfc correct.")
            )
    groups, by_kind = select(usable, share_field=share_field)
    skipped += by_kind
    for name, reason in (*others.items(), *((entry.source, why) for entry, why in skipped)):
        logging.getLogger("mbfc.bundles").warning("Skipped %s: %s", name, reason)
    require(groups, f"{folder}: this folder holds no scans to correct. Check the path.")
    unused = [file for entry, _ in skipped for file in entry.files]
    return [[entry.files[0] for entry in group] for group in groups], unused


def _write_phantom(path: Path) -> Path:
    from mbfc.io.read_write import write_scan
    from mbfc.simulation.phantom import phantom_scan

    scan = phantom_scan()
    with Staging() as staging:
        write_scan(scan.data, scan, staging.path(path))
    return path
