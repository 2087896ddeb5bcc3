"""From a command line to jobs, refusing before any work what cannot end well."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mbfc.cohort.bids import derivatives, raw
from mbfc.cohort.checks import check_paths
from mbfc.cohort.common_files import add_lines, put_text
from mbfc.cohort.jobs import Group, Job, Outcome, Recipe
from mbfc.errors import naming, require
from mbfc.io.discovery.bids import is_root
from mbfc.io.discovery.companions import mask_file_for
from mbfc.io.discovery.describe import describe, entries_in
from mbfc.io.discovery.entry import Entry
from mbfc.io.discovery.folder_survey import survey_folder
from mbfc.io.discovery.kinds import COMPONENTS
from mbfc.io.discovery.selection import select
from mbfc.io.discovery.single_input import only_entry, partners_note
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.formats.names import output_name, stem_of, suffix_of, with_tag
from mbfc.io.gradients import table_paths
from mbfc.io.staging import Staging
from mbfc.io.text import check_link


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for. ``outputs`` and ``guides`` are keyed as in :class:`Job`."""

    inputs: Sequence[Path]
    outputs: dict[str, Path]
    recipe: Recipe
    guides: dict[str, Path] = field(default_factory=dict)
    report: Path | None = None
    table: Path | None = None
    dicom: bool = False
    overwrite: bool = False
    share_field: bool = False
    participants: Sequence[str] = ()
    sessions: Sequence[str] = ()
    suffixes: Sequence[str] = ()

    def job(self, name: str, entry: Entry, outputs: dict[str, Path], **extra: Any) -> Job:
        """Make a job with this request's settings."""
        corrected = outputs["corrected"]
        extra.setdefault("sidecar", corrected.with_name(corrected.name + ".json"))
        extra.setdefault("error", entry.error)
        if entry.diffusion and not self.dicom:
            extra["tables"] = table_paths(corrected)
        return Job(
            name,
            entry,
            outputs,
            recipe=self.recipe,
            overwrite=self.overwrite,
            preview=bool(self.report),
            measured=bool(self.table),
            **extra,
        )


@dataclass(frozen=True)
class Plan:
    """All that a run will do.

    Attributes:
        request: What was asked for.
        groups: The jobs, by the field that they share.
        single: One file goes to one file.
        skips: The scans that are left out.
        unused: Their files, which are inputs all the same.
        notes: What to tell the user at the start.
        texts: The files about the whole study.
        lines: What other such files must hold, beside what they do already.
    """

    request: Request
    groups: list[Group]
    single: bool = False
    skips: list[Outcome] = field(default_factory=list)
    unused: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    texts: dict[Path, str] = field(default_factory=dict)
    lines: dict[Path, list[str]] = field(default_factory=dict)

    @property
    def jobs(self) -> list[Job]:
        """The jobs of all groups."""
        return [job for group in self.groups for job in group]

    def start(self) -> None:
        """Write what makes a half-finished folder valid."""
        for path, text in self.texts.items():
            put_text(path, text)
        self._add_lines()

    def _add_lines(self) -> None:
        for path, lines in self.lines.items():
            add_lines(path, lines)

    def finish(self, outcomes: Sequence[Outcome]) -> None:
        """Write the report and the table."""
        self._add_lines()  # On NFS, another machine that started with this one may have won.
        request, rows = self.request, [*self._with_paths(outcomes), *self.skips]
        with Staging() as staging:
            if request.report:
                from mbfc.cohort.qc.report import render

                methods = ", ".join(sorted({row.method for row in rows if row.method}))
                page = render(rows, methods or request.recipe.method)
                staging.path(request.report).write_text(page, "utf-8", "replace")
            if request.table:
                from mbfc.cohort.qc.table import write_table

                write_table(rows, staging.path(request.table))

    def _with_paths(self, outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
        """Add the paths here, since a cluster's workers know only absolute ones."""
        jobs = {job.name: job for job in self.jobs}
        for outcome in outcomes:
            job = jobs[outcome.name]
            output = str(job.outputs["corrected"]) if outcome.has_field else ""
            yield replace(outcome, source=str(job.source), output=output)


def make_plan(request: Request) -> Plan:
    """Find the scans, name their outputs, and check all paths and options."""
    first, output = request.inputs[0], request.outputs["corrected"]
    names_file = (
        bool(suffix_of(output) if first.is_dir() else output.suffix) and not output.is_dir()
    )
    single = len(request.inputs) == 1 and names_file and not request.dicom
    for path in (*request.guides.values(), *request.inputs[: 1 if len(request.inputs) == 1 else 0]):
        check_link(path)
        require(path.exists(), f"{path}: no such file or folder. Check the path.")
    is_bids = len(request.inputs) == 1 and is_root(first)
    require(
        is_bids or not (request.participants or request.suffixes),
        f"{first}: --participant and --suffix need one BIDS root, with a dataset_description.json.",
    )
    if single and not is_bids:
        plan = _single_plan(request)
    else:
        plan = _study_plan(request, bids_plan if is_bids else _folder_plan)
    check_paths(
        plan.jobs,
        single=plan.single,
        overwrite=request.overwrite,
        report=request.report,
        table=request.table,
        also_written=[*plan.texts, *plan.lines],
        also_read=plan.unused,
    )
    if request.recipe.device:
        from mbfc.correction.estimate import checked_device

        checked_device(request.recipe.device)
    request.recipe.record()
    return plan


def _skip(name: object, source: object, reason: str) -> Outcome:
    return Outcome(str(name), "skipped", reason=reason, source=str(source))


def _single_plan(request: Request) -> Plan:
    path = request.inputs[0]
    with naming(path):
        entry, others = only_entry(path)
    skips = [
        _skip(
            other.source,
            other.source,
            f"it is {other.scan_type}, and needs a folder as the output."
            if other.scan_type.kind in COMPONENTS
            else other.scan_type.reason_to_skip(),
        )
        for other in others
    ]
    job = request.job(path.name, entry, request.outputs, guides=request.guides)
    unused = [file for other in others for file in other.files]
    notes = [f"mbfc: warning: {path}: {note}" for note in partners_note(path)]
    return Plan(request, [[job]], single=True, skips=skips, unused=unused, notes=notes)


def _study_plan(request: Request, layout: Callable[[Request], Plan]) -> Plan:
    """Plan for an output that is a folder. A field that all scans share may still be one file."""
    files = {
        k: path for k, path in request.outputs.items() if suffix_of(path) and not path.is_dir()
    }
    for kind, path in files.items():
        require(
            request.share_field and kind != "corrected",
            f"{path}: this names a file, but here the outputs go into a folder. Give a folder.",
        )
    plan = layout(
        replace(request, outputs={k: v for k, v in request.outputs.items() if k not in files})
    )
    groups = [_with_guides(group, request) for group in plan.groups]
    if groups:
        groups[0][0] = replace(groups[0][0], outputs=groups[0][0].outputs | files)
    return replace(plan, groups=list(groups))


def bids_plan(request: Request) -> Plan:
    """Lay out the derivatives of a BIDS data set, with no path checked yet."""
    root, output = request.inputs[0], request.outputs["corrected"]
    require(not request.dicom, "a BIDS data set is written as NIfTI. Leave out --dicom.")
    found = raw.find_scans(root, request.participants, request.sessions, request.suffixes)
    chosen, skipped = select(list(map(describe, found.scans)), found.named, request.share_field)

    def job_for(entry: Entry) -> Job:
        (path,) = entry.files
        outputs = {
            kind: folder / derivatives.derived_name(path, root, kind)
            for kind, folder in request.outputs.items()
        }
        details = derivatives.job_details(path, root, outputs)
        return request.job(str(path.relative_to(root)), entry, outputs, **details)

    groups: list[Group] = [list(map(job_for, group)) for group in chosen]
    reasons = found.skips | {entry.files[0]: reason for entry, reason in skipped}
    written = [path for group in groups for job in group for path in job.outputs.values()]
    summaries = filter(None, [request.report, request.table])
    return Plan(
        request,
        groups,
        skips=[_skip(path.relative_to(root), path, reason) for path, reason in reasons.items()],
        unused=list(reasons),
        notes=found.notes,
        texts=derivatives.dataset_files(root, output, request.overwrite),
        lines={output / raw.IGNORE: derivatives.ignore_patterns(output, written, summaries)},
    )


def _folder_plan(request: Request) -> Plan:
    inputs, skip = request.inputs, (*request.outputs.values(), *request.guides.values())
    loose = [path for path in inputs if not path.is_dir()]
    entries = entries_in(loose)
    # Each scan's path below the output folder.
    names = {id(entry): Path(entry.place.name) for entry in entries}
    skips = []
    for root in filter(Path.is_dir, inputs):
        top = Path(root.resolve().name if len(inputs) > 1 else "")
        survey = survey_folder(root, skip)
        found, others = survey.entries, survey.skipped
        entries += found
        names |= {id(entry): top / entry.place.relative_to(root) for entry in found}
        skips += [_skip(top / path.relative_to(root), path, why) for path, why in others.items()]
    require(entries, f"{', '.join(map(str, inputs))}: no scans were found there. Check the path.")
    chosen, skipped = select(entries, set(loose), request.share_field)
    return Plan(
        request,
        [[_folder_job(request, entry, names[id(entry)]) for entry in group] for group in chosen],
        skips=skips + [_skip(names[id(entry)], entry.source, reason) for entry, reason in skipped],
        unused=[file for entry, _ in skipped for file in entry.files],
    )


def _folder_job(request: Request, entry: Entry, relative: Path) -> Job:
    outputs = {}
    for kind, folder in request.outputs.items():
        exact = kind in ("field", "memberships")
        name = output_name(relative, exact=exact, dicom=is_dicom(entry.files[0]))
        path = folder / relative.with_name(name)
        shared = kind != "corrected" and sum(folder == f for f in request.outputs.values()) > 1
        outputs[kind] = with_tag(path, kind) if shared else path
    if request.dicom:
        outputs["corrected"] = outputs["corrected"].with_name(stem_of(relative))
    return request.job(str(relative), entry, outputs, dicom=request.dicom)


def _with_guides(group: Group, request: Request) -> list[Job]:
    """One mask serves every scan. From a folder, each takes that with its name, or its group's."""
    jobs = list(group)
    for kind, path in request.guides.items():
        found = [
            mask_file_for(path / job.name, kind, job.input_files()["scan"])
            if path.is_dir()
            else path
            for job in jobs
        ]
        if first := next(filter(None, found), None):
            jobs = [
                replace(job, guides=job.guides | {kind: own or first})
                for job, own in zip(jobs, found, strict=True)
            ]
        else:
            name = Path(jobs[0].name)
            error = f"{path} holds no {kind} named {name} or {with_tag(name, kind)}. Add one."
            jobs[0] = replace(jobs[0], error=jobs[0].error or error)
    return jobs
