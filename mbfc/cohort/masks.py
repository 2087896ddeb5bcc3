"""Giving each job of a study its mask and its weights, from one file or from a folder."""

from dataclasses import replace
from pathlib import Path

from mbfc.cohort.bids.masks import find_in_derivatives
from mbfc.cohort.jobs import Group, Job
from mbfc.cohort.request import Request
from mbfc.errors import MbfcError
from mbfc.io.discovery.bids import is_bids_name
from mbfc.io.discovery.companions import mask_file_for
from mbfc.io.formats.names import with_tag


def with_masks(group: Group, request: Request) -> list[Job]:
    """Return a group's jobs with their masks and weights, or with the error that it has none."""
    try:
        masks = _files_for(group, request.mask, "mask")
        weights = _files_for(group, request.weights, "weights")
    except MbfcError as error:
        return [replace(job, error=job.error or str(error)) for job in group]
    return [
        replace(job, mask=masks[index], weights=weights[index]) for index, job in enumerate(group)
    ]


def _files_for(group: Group, given: Path | None, kind: str) -> list[Path | None]:
    """Return each job's file of one ``kind``, which is ``mask`` or ``weights``.

    One file serves every scan. From a folder, a scan that has none takes its group's first.
    """
    if given is None or not given.is_dir():
        return [given for _ in group]
    found = [_find_in(given, job, kind) for job in group]
    first_found = next(filter(None, found), None)
    if first_found is None:
        name = Path(group[0].name)
        wanted = f"named {name} or {with_tag(name, kind)}"
        if is_bids_name(name):
            wanted += ", nor one with the scan's entities in its own space"
        raise MbfcError(f"{given} holds no {kind} {wanted}. Add one.")
    return [path or first_found for path in found]


def _find_in(folder: Path, job: Job, kind: str) -> Path | None:
    place = folder / job.name
    by_name = mask_file_for(place, kind, job.scan_files())
    if by_name or not is_bids_name(place):
        return by_name
    return find_in_derivatives(place, kind, label_maps=bool(job.recipe.mask_labels))
