"""Correcting one scan from file to file, in whichever process."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mbfc import __version__
from mbfc.cohort import sidecars
from mbfc.errors import MbfcError, naming
from mbfc.io.dicom.series import Series
from mbfc.io.files import check_fits, read_scan, write_scan
from mbfc.io.formats import files_of
from mbfc.io.masks import fit_weights
from mbfc.io.scan import Scan
from mbfc.io.series import bval_file, read_bvals
from mbfc.io.staging import Staging
from mbfc.methods import create_method


@dataclass(frozen=True)
class Recipe:
    """The settings that all scans of a run share."""

    method: str
    options: dict[str, Any] = field(default_factory=dict)
    mask_labels: tuple[int, ...] = ()
    resample: bool = False
    volume: int | None = None
    dtype: str | None = None
    device: str | None = None

    def record(self) -> dict[str, Any]:
        """Return what a sidecar says of the recipe. It holds no path.

        Each job asks anew, since a cluster's worker may have other weights than its client.
        """
        method: Any = create_method(self.method, self.options)
        settings = {**asdict(method), **asdict(self)}
        for name in ("method", "options", "device", "bundle", "checkpoint"):
            settings.pop(name, None)
        trained = hasattr(method, "weights_file")
        if trained and method.bundle:
            settings["bundle_sha256"] = sidecars.digest([method.folder / "configs"])
        weights = sidecars.digest([method.weights_file]) if trained else None
        return {
            "mbfc_version": __version__,
            "method": self.method,
            "settings": settings,
            "weights_sha256": weights,
        }


@dataclass(frozen=True)
class Job:
    """One scan, with all its paths.

    Attributes:
        name: What the report calls it.
        source: The scan.
        outputs: Paths by kind: ``corrected``, and perhaps ``field``, ``mask`` and ``memberships``.
        sidecar: Where the record of this job goes.
        guides: Further inputs by kind: ``mask``, ``weights`` and ``bvals``.
        metadata: What the sidecar holds beside mbfc's record.
        texts: Small files to write with the outputs.
        dicom: ``corrected`` is the folder of a DICOM series.
        error: Why the job cannot run, if planning found a reason.
    """

    name: str
    source: Path | Series
    outputs: dict[str, Path]
    sidecar: Path
    recipe: Recipe
    guides: dict[str, Path] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    texts: dict[Path, str] = field(default_factory=dict)
    dicom: bool = False
    overwrite: bool = False
    preview: bool = False
    error: str = ""

    def absolute(self) -> "Job":
        """Return the same job for a worker whose working directory is another."""
        source, options = self.source, dict(self.recipe.options)
        for name in options.keys() & {"bundle", "checkpoint"}:
            options[name] = str(Path(options[name]).absolute())
        if isinstance(source, Series):
            source = replace(source, files=tuple(path.absolute() for path in source.files))
        return replace(
            self,
            source=source.absolute() if isinstance(source, Path) else source,
            outputs={kind: path.absolute() for kind, path in self.outputs.items()},
            guides={kind: path.absolute() for kind, path in self.guides.items()},
            texts={path.absolute(): text for path, text in self.texts.items()},
            sidecar=self.sidecar.absolute(),
            recipe=replace(self.recipe, options=options),
        )

    def input_files(self) -> dict[str, list[Path]]:
        """Return every file that the result depends on, by kind."""
        found = {kind: files_of(path) for kind, path in self.guides.items()}
        if isinstance(self.source, Series):
            return {"scan": list(self.source.files), **found}
        bvals = bval_file(self.source)
        return {"scan": files_of(self.source), **found, **({"bvals": [bvals]} if bvals else {})}

    def expected(self) -> dict[str, Any]:
        """Return the part of the sidecar that must match for the outputs to be up to date."""
        inputs = {kind: sidecars.digest(files) for kind, files in self.input_files().items()}
        return {**self.metadata, **self.recipe.record(), "inputs_sha256": inputs}

    def current_record(self, expected: dict[str, Any]) -> dict[str, Any] | None:
        """Return the sidecar if it describes this very job, and its outputs are whole."""
        record = sidecars.read(self.sidecar)
        whole = record and sidecars.matches(record, expected, self.outputs, self.sidecar)
        return record if whole and all(path.exists() for path in self.texts) else None


@dataclass(frozen=True)
class Outcome:
    """What became of a job. ``status`` is ``done``, ``kept`` or ``failed``."""

    name: str
    status: str
    strength: float = 0.0
    warnings: tuple[str, ...] = ()
    error: str = ""
    preview: Any = None


def run_job(job: Job) -> Outcome:
    """Run a job, unless it is up to date. A failure is an outcome, not an exception."""
    try:
        with naming(job.source):
            if job.error:
                raise MbfcError(job.error)
            expected = job.expected()
            record = None if job.overwrite else job.current_record(expected)
            return _kept(job, record) if record else _correct(job, expected)
    except MbfcError as error:
        return Outcome(job.name, "failed", error=str(error))
    except Exception as error:  # One scan must not end a study.
        cause = f"{type(error).__name__}: {error}"
        return Outcome(job.name, "failed", error=f"{job.source}: {cause}. Check the file.")


def _correct(job: Job, expected: dict[str, Any]) -> Outcome:
    from mbfc.methods.scans import estimate_scan, memberships_of

    recipe, scan = job.recipe, _read(job)
    for kind, path in job.outputs.items():
        check_fits(path, scan.data.shape[: None if kind == "corrected" else 3])
    if job.dicom:
        from mbfc.io.dicom import derived

        derived.source_files(scan)
    mask, weights = (
        read_scan(job.guides[k]) if k in job.guides else None for k in ("mask", "weights")
    )
    confidence = fit_weights(scan, mask, weights, recipe.mask_labels, recipe.resample)
    method = create_method(recipe.method, recipe.options)
    estimate = estimate_scan(method, scan, confidence, volume=recipe.volume, device=recipe.device)
    found, warnings = estimate.field.numpy(), list(estimate.warnings)
    makers = {
        "corrected": lambda: scan.divided_by(found),
        "field": lambda: scan.spatial(found),
        "mask": lambda: scan.spatial(estimate.foreground.numpy()).astype(np.uint8),
        "memberships": lambda: memberships_of(method, scan, recipe.volume),
    }
    with Staging() as staging:
        # The sidecar moves in first. After a kill, it then shows the outputs to be ours, and
        # unfinished.
        sidecar, staged = staging.path(job.sidecar), {}
        for kind, path in job.outputs.items():
            staged[kind], values, main = staging.path(path), makers[kind](), kind == "corrected"
            if main and job.dicom:
                derived.write_series(values, scan, staged[kind], recipe.method)
            else:
                dtype = recipe.dtype if main else None
                warnings += write_scan(values, scan, staged[kind], dtype=dtype, derived=not main)
        for path, text in job.texts.items():
            staging.path(path).write_text(text, encoding="utf-8")
        outputs = {
            k: sidecars.output_entry(job.outputs[k], job.sidecar, v) for k, v in staged.items()
        }
        results = {"field_strength": round(estimate.strength, 6), "warnings": warnings}
        sidecars.write({**expected, **results, "outputs": outputs}, sidecar)
    return Outcome(
        job.name, "done", estimate.strength, tuple(warnings), preview=_preview(job, scan, found)
    )


def _read(job: Job) -> Scan:
    scan = read_scan(job.source)
    return replace(scan, bvals=read_bvals(job.guides["bvals"])) if "bvals" in job.guides else scan


def _kept(job: Job, record: dict[str, Any]) -> Outcome:
    preview = None
    if job.preview:
        scan = _read(job)
        if "field" in job.outputs:
            found = read_scan(job.outputs["field"]).data
        else:  # The two scans give the field, except where they are 0.
            before = scan.series[..., 0]
            written = read_scan(job.outputs["corrected"]).data
            after = written.reshape(scan.series.shape, order="F")[..., 0]
            found = np.divide(
                before, after, out=np.ones_like(before), where=(after > 0) & (before > 0)
            )
        preview = _preview(job, scan, found.reshape(scan.grid_shape))
    return Outcome(
        job.name, "kept", record["field_strength"], tuple(record["warnings"]), preview=preview
    )


def _preview(job: Job, scan: Scan, found: np.ndarray) -> Any:
    if not job.preview:
        return None
    from mbfc.cohort.pictures import Preview
    from mbfc.methods.scans import reference_of

    return Preview.of(reference_of(scan, job.recipe.volume).numpy(), found, scan)
