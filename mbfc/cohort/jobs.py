"""What is to be done for each scan, and what became of it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from mbfc import __version__
from mbfc.bundles.folders import config_sources
from mbfc.cohort import sidecars
from mbfc.errors import MbfcError
from mbfc.io.discovery.entry import Entry, Series
from mbfc.io.discovery.files_read import files_read
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.gradients import bval_file
from mbfc.methods import create_method

# The options of a method that are paths. A sidecar holds hashes in their place.
PATH_OPTIONS = ("bundle", "checkpoint")
# The kinds of image that a run can save beside the corrected scan.
BY_PRODUCTS = ("field", "mask", "memberships")


@dataclass(frozen=True)
class Recipe:
    """The settings that all scans of a run share. Each is the flag of ``mbfc correct`` so named."""

    method: str
    options: dict[str, Any] = field(default_factory=dict)
    mask_labels: tuple[int, ...] = ()
    resample: bool = False
    volume: int | None = None
    dtype: str | None = None
    device: str | None = None

    def record(self) -> sidecars.Record:
        """Return what a sidecar says of the recipe: every setting in effect, defaults included.

        Each job asks anew, since a cluster's worker may have other weights than its client. The
        device is left out, so that a run can be resumed on another one.
        """
        method: Any = create_method(self.method, self.options)
        settings = {
            name: value for name, value in asdict(method).items() if name not in PATH_OPTIONS
        }
        settings["mask_labels"] = self.mask_labels
        settings["resample"] = self.resample
        settings["volume"] = self.volume
        settings["dtype"] = self.dtype
        weights_sha256 = None
        if hasattr(method, "weights_file"):
            weights_sha256 = sidecars.hash_files([method.weights_file])
            if method.bundle:
                settings["bundle_sha256"] = sidecars.hash_files(config_sources(method.folder))
        return {
            "mbfc_version": __version__,
            "method": self.method,
            "settings": settings,
            "weights_sha256": weights_sha256,
        }

    def absolute(self) -> "Recipe":
        """Return the same recipe for a process with another working directory."""
        options = dict(self.options)
        for name in PATH_OPTIONS:
            if options.get(name):
                options[name] = str(Path(options[name]).absolute())
        return replace(self, options=options)


@dataclass(frozen=True, kw_only=True)
class Job:
    """One scan, with all its paths.

    Attributes:
        name: What messages and the report call it.
        entry: The scan.
        recipe: How to correct it.
        outputs: Where the images go, by kind: ``corrected``, and perhaps ``field``, ``mask`` and
            ``memberships``.
        sidecar: Where the record of this job goes.
        mask: The file that says where to fit.
        weights: The file of confidence per voxel.
        raw_tables: The tables that the scan inherits in BIDS, such as its bvec, by kind.
        tables: Where tables go, by kind: copies of those, or the gradients from the scan's header.
        texts: The content of the small files that are known before the scan is read, by path.
        metadata: What the sidecar holds beside mbfc's record.
        other_places: By kind, where a run with other flags would have put an output, and then any
            files that belong to that one.
        dicom: Whether ``corrected`` is the folder of a DICOM series.
        overwrite: Whether to redo a result that is current.
        inspect: Whether to measure the result, for the table or the report.
        pictures: Whether to draw it too, for the report.
        warnings: What planning found that the user should know.
        error: Why the job cannot run, if planning found a reason.
    """

    name: str
    entry: Entry
    recipe: Recipe
    outputs: dict[str, Path]
    sidecar: Path
    mask: Path | None = None
    weights: Path | None = None
    raw_tables: dict[str, Path] = field(default_factory=dict)
    tables: dict[str, Path] = field(default_factory=dict)
    texts: dict[Path, str] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    other_places: dict[str, list[Path]] = field(default_factory=dict)
    dicom: bool = False
    overwrite: bool = False
    inspect: bool = False
    pictures: bool = False
    warnings: tuple[str, ...] = ()
    error: str = ""

    @property
    def source(self) -> Path | Series:
        """The scan's file or files, as errors name them."""
        return self.entry.source

    @property
    def recorded(self) -> dict[str, Path]:
        """The files that the sidecar describes, by kind."""
        return self.outputs | self.tables

    def scan_files(self) -> list[Path]:
        """Return the files that hold the scan's voxels and geometry."""
        if len(self.entry.files) > 1:
            return list(self.entry.files)
        return files_read(self.entry.files[0])

    def input_files(self) -> dict[str, list[Path]]:
        """Return every file that the result depends on, by kind."""
        files = {"scan": self.scan_files()}
        for kind, path in self.raw_tables.items():
            files[kind] = [path]
        if self.mask:
            files["mask"] = files_read(self.mask)
        if self.weights:
            files["weights"] = files_read(self.weights)
        first_file = self.entry.files[0]
        bvals = None if is_dicom(first_file) else bval_file(first_file)
        if bvals:
            files["bvals"] = [bvals]
        return files

    def absolute(self) -> "Job":
        """Return the same job for a process with another working directory."""
        source = self.source
        if isinstance(source, Series):
            source = replace(source, files=tuple(path.absolute() for path in source.files))
        else:
            source = source.absolute()
        return replace(
            self,
            entry=replace(self.entry, source=source),
            recipe=self.recipe.absolute(),
            outputs=_absolute_paths(self.outputs),
            sidecar=self.sidecar.absolute(),
            mask=self.mask.absolute() if self.mask else None,
            weights=self.weights.absolute() if self.weights else None,
            raw_tables=_absolute_paths(self.raw_tables),
            tables=_absolute_paths(self.tables),
            texts={path.absolute(): text for path, text in self.texts.items()},
            other_places={
                kind: [path.absolute() for path in paths]
                for kind, paths in self.other_places.items()
            },
        )

    def explain(self, error: Exception) -> str:
        """Return the message for an error. One that was not foreseen is given the scan's name."""
        if isinstance(error, MbfcError):
            return str(error)
        return f"{self.source}: {type(error).__name__}: {error}. Check the file."


def _absolute_paths(paths: dict[str, Path]) -> dict[str, Path]:
    return {kind: path.absolute() for kind, path in paths.items()}


Group = Sequence[Job]  # The jobs that share one field.


@dataclass(frozen=True)
class Outcome:
    """What became of a scan.

    Attributes:
        name: What messages and the report call it.
        status: ``done`` by this run, ``kept`` from an earlier one, ``failed``, ``skipped``, or at
            the group level of the BIDS App ``missing``.
        strength: The standard deviation of its log field in the foreground.
        warnings: Reasons to look at the result. The sidecar keeps them.
        error: Why it failed.
        reason: Why it is skipped or missing.
        source: Its path, as the user gave it.
        output: That of its result, if it has one.
        method: The method that made the result.
        record: The result's sidecar.
        inspection: Its measures and pictures, if a table or a report was asked for.
        notices: What this run has to say about the outputs of earlier ones.
    """

    name: str
    status: str
    strength: float = 0.0
    warnings: tuple[str, ...] = ()
    error: str = ""
    reason: str = ""
    source: str = ""
    output: str = ""
    method: str = ""
    record: sidecars.Record = field(default_factory=dict)
    inspection: Any = None
    notices: tuple[str, ...] = ()

    @classmethod
    def of_record(cls, job: Job, status: str, record: sidecars.Record) -> "Outcome":
        """Take the figures from a sidecar, so that a resumed run gives those of a whole one."""
        return cls(
            job.name,
            status,
            strength=record["field_strength"],
            warnings=tuple(record["warnings"]),
            method=str(record.get("method", "")),
            record=record,
        )

    @property
    def has_field(self) -> bool:
        """Whether the scan is corrected, by this run or an earlier one."""
        return self.status in ("done", "kept")


def failures(group: Group, error: str) -> list[Outcome]:
    """Return the outcomes of a group that failed. Scans that share a field fail together."""
    return [Outcome(job.name, "failed", error=error) for job in group]
