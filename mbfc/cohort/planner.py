"""From a request to a plan, refusing before any work what cannot end well."""

from dataclasses import replace
from pathlib import Path

from mbfc.cohort.checks import check_paths, fail_if_named_too_long
from mbfc.cohort.jobs import BY_PRODUCTS, Group, Job
from mbfc.cohort.masks import with_masks
from mbfc.cohort.plan import Plan, list_reasons, skipped_outcome, unreadable_outcome
from mbfc.cohort.request import Request
from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.bids import is_root
from mbfc.io.discovery.describe import entries_in
from mbfc.io.discovery.entry import Entry
from mbfc.io.discovery.folder_survey import survey_folder, unused_dicom
from mbfc.io.discovery.kinds import COMPONENTS
from mbfc.io.discovery.selection import select
from mbfc.io.discovery.single_input import only_entry, partners_note
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.formats.names import output_name, stem_of, suffix_of, with_tag
from mbfc.io.text import check_link

_FRACTIONAL_KINDS = ("field", "memberships")  # A picture format of integers cannot hold these.


def make_plan(request: Request) -> Plan:
    """Find the scans, name their outputs, and check all paths and options. Nothing is written."""
    first_input = request.inputs[0]
    has_one_input = len(request.inputs) == 1
    for path in request.mask_paths:
        _check_exists(path)
    if has_one_input:  # Among several, one that is missing fails alone.
        _check_exists(first_input)
    is_bids = has_one_input and is_root(first_input)
    require(
        is_bids or not (request.participants or request.suffixes),
        f"{first_input}: --participant and --suffix need one BIDS root, with a "
        "dataset_description.json.",
    )
    if has_one_input and not is_bids and _output_is_a_file(request):
        plan = _single_plan(request)
    else:
        plan = _study_plan(request, is_bids=is_bids)
    plan = with_grouping(plan)
    check_paths(plan)
    if request.recipe.device:
        from mbfc.correction.estimate import checked_device

        checked_device(request.recipe.device)
    request.recipe.record()  # This builds the method, which checks its options and weights.
    return plan


def with_grouping(plan: Plan) -> Plan:
    """Read which scans are alike, if a table or a report is going to compare them."""
    if not plan.request.summary_paths:
        return plan
    from mbfc.cohort.qc.grouping import read_grouping

    return replace(plan, grouping=read_grouping(plan.request.inputs, plan.request.group_by))


def _check_exists(path: Path) -> None:
    check_link(path)
    require(path.exists(), f"{path}: no such file or folder. Check the path.")


def _output_is_a_file(request: Request) -> bool:
    """Tell by the output's name. For a folder as the input, only an image's ending counts."""
    output = request.outputs["corrected"]
    if request.dicom or output.is_dir():
        return False
    if request.inputs[0].is_dir():
        return bool(suffix_of(output))
    return bool(output.suffix)


def _single_plan(request: Request) -> Plan:
    """Plan for one scan that goes to one file."""
    path = request.inputs[0]
    with naming(path):
        entry, other_parts = only_entry(path)
    skipped = []
    for part in other_parts:
        if part.scan_type.kind in COMPONENTS:
            reason = f"it is {part.scan_type}, and needs a folder as the output."
        else:
            reason = part.scan_type.reason_to_skip()
        skipped.append(skipped_outcome(part.source, part.source, reason))
    job = request.job(path.name, entry, request.outputs)
    return Plan(
        request=request,
        groups=[[replace(job, mask=request.mask, weights=request.weights)]],
        single=True,
        skipped=skipped,
        skipped_files=[file for part in other_parts for file in part.files],
        warnings=[f"{path}: {note}" for note in partners_note(path)],
    )


def _study_plan(request: Request, *, is_bids: bool) -> Plan:
    """Plan for an output that is a folder. A field that all scans share may still be one file."""
    folders, files = {}, {}
    for kind, path in request.outputs.items():
        if suffix_of(path) and not path.is_dir():
            require(
                request.share_field and kind != "corrected",
                f"{path}: this names a file, but here the outputs go into a folder. Give a folder.",
            )
            files[kind] = path
        else:
            folders[kind] = path
    if is_bids:
        from mbfc.cohort.bids.layout import bids_plan

        plan = bids_plan(replace(request, outputs=folders))
    else:
        plan = _folder_plan(replace(request, outputs=folders))
    groups = []
    for group in plan.groups:
        groups.append([fail_if_named_too_long(job) for job in with_masks(group, request)])
    if groups:
        first_job = groups[0][0]
        groups[0][0] = replace(first_job, outputs=first_job.outputs | files)
    return replace(plan, groups=list(groups))


def _folder_plan(request: Request) -> Plan:
    """Plan for files and folders whose results keep their names below the output folder."""
    named_files = [path for path in request.inputs if not path.is_dir()]
    entries = entries_in(named_files)
    # Each scan's path below the output folder. Two entries may be equal, so their ids are the keys.
    names = {id(entry): Path(entry.place.name) for entry in entries}
    unused = unused_dicom(named_files, entries)
    skipped = [skipped_outcome(path.name, path, reason) for path, reason in unused.items()]
    unreadable = []
    not_searched = (*request.outputs.values(), *request.mask_paths)
    for folder in filter(Path.is_dir, request.inputs):
        # Among several inputs, a folder's results go into a subfolder with its name.
        subfolder = Path(folder.resolve().name) if len(request.inputs) > 1 else Path()
        survey = survey_folder(folder, not_searched)
        entries += survey.entries
        for entry in survey.entries:
            names[id(entry)] = subfolder / entry.place.relative_to(folder)
        for path, reason in survey.skipped.items():
            skipped.append(skipped_outcome(subfolder / path.relative_to(folder), path, reason))
        for path, error in survey.failed.items():
            unreadable.append(unreadable_outcome(subfolder / path.relative_to(folder), path, error))
    if not entries and not unreadable:
        places = ", ".join(map(str, request.inputs))
        raise MbfcError(
            f"{places}: no scans were found there. Check the path.{list_reasons(skipped)}"
        )

    chosen, left_out = select(entries, set(named_files), request.share_field)
    groups: list[Group] = []
    for members in chosen:
        groups.append([_folder_job(request, entry, names[id(entry)]) for entry in members])
    for entry, reason in left_out:
        skipped.append(skipped_outcome(names[id(entry)], entry.source, reason))
    return Plan(
        request=request,
        groups=groups,
        skipped=skipped,
        unreadable=unreadable,
        skipped_files=[file for entry, _ in left_out for file in entry.files],
    )


def _folder_job(request: Request, entry: Entry, name: Path) -> Job:
    """Make the job of a scan whose outputs go to ``name`` below each output folder."""
    from_dicom = is_dicom(entry.files[0])

    def path_in(folder: Path, kind: str) -> Path:
        file_name = output_name(name, exact=kind in _FRACTIONAL_KINDS, dicom=from_dicom)
        return folder / name.with_name(file_name)

    folders = list(request.outputs.values())
    outputs = {}
    for kind, folder in request.outputs.items():
        outputs[kind] = path_in(folder, kind)
        if kind != "corrected" and folders.count(folder) > 1:
            outputs[kind] = with_tag(outputs[kind], kind)  # Kinds that share a folder need a tag.
    if request.dicom:
        outputs["corrected"] = outputs["corrected"].with_name(stem_of(name))

    job = request.job(str(name), entry, outputs)
    beside_result = {
        kind: [with_tag(path_in(request.outputs["corrected"], kind), kind)] for kind in BY_PRODUCTS
    }
    return replace(job, other_places=job.other_places | beside_result)
