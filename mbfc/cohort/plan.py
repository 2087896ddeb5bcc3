"""From a command line to jobs, refusing before any work what cannot end well."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mbfc.cohort import bids, sidecars
from mbfc.cohort.jobs import Job, Outcome, Recipe
from mbfc.errors import naming, require
from mbfc.io.dicom.series import Series, find_series, is_dicom, only_series
from mbfc.io.files import check_format
from mbfc.io.folders import companion_of, is_companion, is_image, visible_files
from mbfc.io.formats import WRITABLE, output_name, stem_of, suffix_of, with_tag
from mbfc.io.staging import Staging, check_absent, check_outputs


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for. ``outputs`` and ``guides`` are keyed as in :class:`Job`."""

    inputs: Sequence[Path]
    outputs: dict[str, Path]
    guides: dict[str, Path]
    recipe: Recipe
    report: Path | None
    dicom: bool
    overwrite: bool
    participants: Sequence[str]
    suffixes: Sequence[str]

    def job(self, name: str, source: Path | Series, outputs: dict[str, Path], **extra: Any) -> Job:
        """Make a job with this request's settings."""
        corrected = outputs["corrected"]
        extra.setdefault("sidecar", corrected.with_name(corrected.name + ".json"))
        return Job(
            name,
            source,
            outputs,
            recipe=self.recipe,
            overwrite=self.overwrite,
            preview=bool(self.report),
            **extra,
        )


@dataclass(frozen=True)
class Plan:
    """The jobs, whether they are one file to one file, and the files about the whole study."""

    request: Request
    jobs: list[Job]
    single: bool
    notes: list[str] = field(default_factory=list)
    texts: dict[Path, str] = field(default_factory=dict)

    def start(self) -> None:
        """Write what makes a half-finished folder valid."""
        with Staging() as staging:
            for path, text in self.texts.items():
                if not path.exists() or path.read_bytes() != text.encode():
                    staging.path(path).write_bytes(text.encode())

    def finish(self, outcomes: Sequence[Outcome]) -> None:
        """Write the report."""
        if self.request.report:
            from mbfc.cohort.report import render

            with Staging() as staging:
                page = render(outcomes, self.request.recipe.method)
                staging.path(self.request.report).write_text(page, "utf-8", "replace")


def make_plan(request: Request) -> Plan:
    """Find the scans, name their outputs, and check all paths and options."""
    first, output = request.inputs[0], request.outputs["corrected"]
    names_file = (
        bool(suffix_of(output) if first.is_dir() else output.suffix) and not output.is_dir()
    )
    single = len(request.inputs) == 1 and names_file and not request.dicom
    for path in (*request.guides.values(), *request.inputs[: 1 if len(request.inputs) == 1 else 0]):
        require(path.exists(), f"{path}: no such file or folder. Check the path.")
    is_bids = len(request.inputs) == 1 and bids.is_root(first)
    require(
        is_bids or not (request.participants or request.suffixes),
        f"{first}: --participant and --suffix need one BIDS root, with a dataset_description.json.",
    )
    if single and not is_bids:
        plan = Plan(request, [_single_job(request)], single=True)
    else:
        for path in request.outputs.values():
            require(
                path.is_dir() or not suffix_of(path),
                f"{path}: this names a file, but here the outputs go into a folder. Give a folder.",
            )
        plan = _bids_plan(request) if is_bids else _folder_plan(request)
        plan = replace(plan, jobs=[_with_guides(job, request) for job in plan.jobs])
    _check_paths(plan)
    if request.recipe.device:
        from mbfc.methods.pipeline import checked_device

        checked_device(request.recipe.device)
    request.recipe.record()
    return plan


def _single_job(request: Request) -> Job:
    path = request.inputs[0]
    with naming(path):
        source = only_series(path) if path.is_dir() else path
    return request.job(path.name, source, request.outputs, guides=request.guides)


def _bids_plan(request: Request) -> Plan:
    root, output = request.inputs[0], request.outputs["corrected"]
    require(not request.dicom, "a BIDS data set is written as NIfTI. Leave out --dicom.")
    texts = bids.dataset_files(root, output, request.overwrite)
    jobs = []
    for path in bids.find_scans(root, request.participants, request.suffixes):
        outputs = {
            kind: folder / bids.derived_name(path, root, kind)
            for kind, folder in request.outputs.items()
        }
        jobs.append(
            request.job(
                str(path.relative_to(root)), path, outputs, **bids.job_details(path, root, outputs)
            )
        )
    return Plan(request, jobs, single=False, texts=texts)


def _folder_plan(request: Request) -> Plan:
    jobs, skipped = [], list[Path]()
    skip = (*request.outputs.values(), *request.guides.values())
    for source, relative, error in _sources(request.inputs, skip, skipped):
        outputs = {}
        for kind, folder in request.outputs.items():
            name = output_name(relative, exact=kind in ("field", "memberships"))
            path = folder / relative.with_name(name)
            shared = kind != "corrected" and sum(folder == f for f in request.outputs.values()) > 1
            outputs[kind] = with_tag(path, kind) if shared else path
        if request.dicom:
            outputs["corrected"] = outputs["corrected"].with_name(stem_of(relative))
        jobs.append(request.job(str(relative), source, outputs, dicom=request.dicom, error=error))
    require(
        jobs, f"{', '.join(map(str, request.inputs))}: no scans were found there. Check the path."
    )
    note = (
        f"Left out {len(skipped)} masks, label maps or fields, such as {skipped[0].name}."
        if skipped
        else ""
    )
    return Plan(request, jobs, single=False, notes=[note] * bool(note))


def _sources(
    inputs: Sequence[Path], skip: tuple[Path, ...], skipped: list[Path]
) -> Iterator[tuple[Path | Series, Path, str]]:
    """Yield each scan, its path below the output folder and any error. Fill ``skipped``."""
    loose = [path for path in inputs if not path.is_dir()]
    for root, files in [
        (None, loose),
        *((p, visible_files(p, skip)) for p in inputs if p.is_dir()),
    ]:

        def below(path: Path, root: Path | None = root) -> Path:
            if root is None:
                return Path(path.name)
            return Path(root.resolve().name if len(inputs) > 1 else "") / path.relative_to(root)

        dicom = list(filter(is_dicom, files))
        for path in sorted(set(files) - set(dicom)):
            if root is None or (is_image(path) and not is_companion(path)):
                yield path, below(path), ""
            elif is_image(path):
                skipped.append(path)
        found, damaged = find_series(dicom)
        for series in found:
            lone = len(series.files) == 1
            yield series, below(series.place if lone else series.place / series.label), ""
        for path, error in damaged.items():
            yield path, below(path), error


def _with_guides(job: Job, request: Request) -> Job:
    """One mask serves every scan. From a folder, each scan takes the one with its name."""
    guides, name = dict(job.guides), Path(job.name)
    for kind, path in request.guides.items():
        found: Path | None = path
        if path.is_dir():
            place = path / name
            same = (place.with_name(stem_of(name) + suffix) for suffix in WRITABLE)
            own = {file.resolve() for file in job.input_files()["scan"]}
            found = companion_of(place, [kind]) or next(
                (p for p in same if p.is_file() and p.resolve() not in own), None
            )
        if found is None:
            error = f"{path} holds no {kind} named {name} or {with_tag(name, kind)}. Add one."
            return replace(job, error=job.error or error)
        guides[kind] = found
    return replace(job, guides=guides)


def _check_paths(plan: Plan) -> None:
    request, claims, foreign = plan.request, dict[Path, Job](), []
    inputs = [file for job in plan.jobs for files in job.input_files().values() for file in files]
    files = [*plan.texts, *filter(None, [request.report])]
    for job in plan.jobs:
        first = claims.setdefault(job.outputs["corrected"], job)
        require(
            first is job,
            f"{first.source} and {job.source} would both be written to {job.outputs['corrected']}. "
            "Rename one, or correct them into different folders.",
        )
        record = None if request.overwrite else sidecars.read(job.sidecar)
        stray = [] if record else [job.sidecar, *job.texts]
        if record and plan.single and any(path.exists() for path in job.outputs.values()):
            # A file that was named on its own is replaced only on request.
            same = sidecars.matches(record, job.expected(), {}, job.sidecar)
            record = record if same else None
        for kind, path in job.outputs.items():
            if not (record and sidecars.lists(record, kind, path, job.sidecar)):
                foreign.append(path)
            if job.dicom and kind == "corrected":
                holds = any(
                    path.resolve() in file.resolve().parents for file in job.input_files()["scan"]
                )
                require(not holds, f"{path}: this folder holds the input. Choose another output.")
            else:
                check_format(
                    path,
                    dtype=request.recipe.dtype if kind == "corrected" else None,
                    exact=kind == "field",
                )
                files.append(path)
        files += [job.sidecar, *job.texts]
        foreign += stray
    if request.report and request.report.is_file():
        from mbfc.cohort.report import is_report

        foreign += [request.report] * (not is_report(request.report))
    check_outputs(files, inputs, overwrite=True)
    if not request.overwrite:
        check_absent(foreign)
