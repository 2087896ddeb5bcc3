"""The plan that turns a raw BIDS data set into derivatives."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from mbfc.cohort.bids import metadata, names, raw
from mbfc.cohort.bids.dataset import OutputDataset, check_output_dataset
from mbfc.cohort.jobs import BY_PRODUCTS, Group, Job
from mbfc.cohort.plan import Plan, skipped_outcome, unreadable_outcome
from mbfc.cohort.request import Request
from mbfc.errors import MbfcError, require
from mbfc.io.discovery.describe import describe
from mbfc.io.discovery.entry import Entry
from mbfc.io.discovery.selection import select
from mbfc.io.text import json_text, read_text


def bids_plan(request: Request) -> Plan:
    """Find the scans of a data set and name their derivatives. No path is checked yet."""
    root, output = request.inputs[0], request.outputs["corrected"]
    require(not request.dicom, "a BIDS data set is written as NIfTI. Leave out --dicom.")
    found = raw.find_scans(root, request.participants, request.sessions, request.suffixes)
    warnings = check_output_dataset(root, output, overwrite=request.overwrite)

    groups: list[Group] = []
    reasons = dict(found.skipped)
    for scans in _batches(request, found.scans):
        chosen, left_out = select(list(map(describe, scans)), found.named, request.share_field)
        for members in chosen:
            groups.append([_job(request, entry) for entry in members])
        for entry, reason in left_out:
            reasons[entry.files[0]] = reason

    images = [path for group in groups for job in group for path in job.outputs.values()]
    ignore_patterns = names.ignore_patterns(output, images, request.summary_paths)
    return Plan(
        request=request,
        groups=groups,
        skipped=[
            skipped_outcome(path.relative_to(root), path, reason)
            for path, reason in reasons.items()
        ],
        unreadable=[
            unreadable_outcome(path.relative_to(root), path, error)
            for path, error in found.failed.items()
        ],
        skipped_files=[path for path in reasons if not path.is_dir()],
        warnings=warnings,
        notes=found.notes,
        dataset=OutputDataset(root, output, ignore_patterns),
    )


def _batches(request: Request, scans: list[Path]) -> list[list[Path]]:
    """Split the scans into the sets within which ``--share-field`` applies."""
    if not (request.share_field and request.share_by_session):
        return [scans]
    by_session = defaultdict(list)
    for scan in scans:
        participant, below = scan.relative_to(request.inputs[0]).parts[:2]
        session = below if below.startswith("ses-") else None
        by_session[participant, session].append(scan)
    return list(by_session.values())


def _job(request: Request, entry: Entry) -> Job:
    root, output = request.inputs[0], request.outputs["corrected"]
    (scan,) = entry.files
    name = scan.relative_to(root)
    outputs = {
        kind: folder / names.derived_name(name, kind) for kind, folder in request.outputs.items()
    }
    result = outputs["corrected"]
    table_copies = {kind: result.with_name(copy) for kind, copy in names.table_names(scan).items()}

    other_places = {kind: [path] for kind, path in table_copies.items()}
    for kind in BY_PRODUCTS:
        image = output / names.derived_name(name, kind)
        other_places[kind] = [image, names.sidecar_of(image)]
    job = request.job(str(name), entry, outputs)
    job = replace(job, sidecar=names.sidecar_of(result), other_places=other_places)

    raw_tables = metadata.inherited_tables(scan)
    try:
        carried, warnings = metadata.carried_metadata(scan, root)
        texts = {table_copies[kind]: _read_table(path) for kind, path in raw_tables.items()}
    except MbfcError as error:
        return replace(job, error=str(error))
    by_product_sidecar = json_text({"SkullStripped": False, **metadata.sources_of(scan, root)})
    for kind, path in outputs.items():
        if kind != "corrected":
            texts[names.sidecar_of(path)] = by_product_sidecar
    return replace(
        job,
        raw_tables=raw_tables,
        tables=job.tables | {kind: table_copies[kind] for kind in raw_tables},
        texts=texts,
        metadata=carried,
        warnings=tuple(warnings),
    )


def _read_table(path: Path) -> str:
    text = read_text(path)
    require(text.strip(), f"{path}: it is empty. Fetch it, or convert the scan again.")
    return text
