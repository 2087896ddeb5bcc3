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

# Sidecars from before these options existed describe the same run as the defaults do.
_UNSTATED = [
    ("stiffness", 1.0),
    ("slice_gains", False),
    ("step_rate", 2e-5),
    ("contrast", "t1w"),
    ("training", "implicit"),
]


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
        settings = {k: v for k, v in settings.items() if (k, v) not in _UNSTATED}
        trained = hasattr(method, "weights_file")
        if trained and method.bundle:
            settings["bundle_sha256"] = sidecars.digest(config_sources(method.folder))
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
        entry: The scan.
        outputs: Paths by kind: ``corrected``, and perhaps ``field``, ``mask`` and ``memberships``.
        sidecar: Where the record of this job goes.
        guides: Further inputs by kind: ``mask``, ``weights``, and the tables of BIDS.
        tables: Where ``bval`` and ``bvec`` go, if the output's format cannot hold them.
        metadata: What the sidecar holds beside mbfc's record.
        texts: Small files to write with the outputs.
        dicom: ``corrected`` is the folder of a DICOM series.
        preview: The outcome is to have pictures, for the report.
        measured: It is to have the scan's size even if nothing is done, for the table.
        error: Why the job cannot run, if planning found a reason.
    """

    name: str
    entry: Entry
    outputs: dict[str, Path]
    sidecar: Path
    recipe: Recipe
    guides: dict[str, Path] = field(default_factory=dict)
    tables: dict[str, Path] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    texts: dict[Path, str] = field(default_factory=dict)
    dicom: bool = False
    overwrite: bool = False
    preview: bool = False
    measured: bool = False
    error: str = ""

    @property
    def source(self) -> Path | Series:
        """What messages call it."""
        return self.entry.source

    @property
    def recorded(self) -> dict[str, Path]:
        """The files that the sidecar describes, by kind."""
        return self.outputs | self.tables

    def absolute(self) -> "Job":
        """Return the same job for a worker whose working directory is another."""
        source, options = self.source, dict(self.recipe.options)
        for name in options.keys() & {"bundle", "checkpoint"}:
            options[name] = str(Path(options[name]).absolute())
        if isinstance(source, Series):
            source = replace(source, files=tuple(path.absolute() for path in source.files))
        else:
            source = source.absolute()
        return replace(
            self,
            entry=replace(self.entry, source=source),
            tables={kind: path.absolute() for kind, path in self.tables.items()},
            outputs={kind: path.absolute() for kind, path in self.outputs.items()},
            guides={kind: path.absolute() for kind, path in self.guides.items()},
            texts={path.absolute(): text for path, text in self.texts.items()},
            sidecar=self.sidecar.absolute(),
            recipe=replace(self.recipe, options=options),
        )

    def input_files(self) -> dict[str, list[Path]]:
        """Return every file that the result depends on, by kind."""
        found = {kind: files_read(path) for kind, path in self.guides.items()}
        first, *others = self.entry.files
        scan = [first, *others] if others else files_read(first)
        bvals = None if is_dicom(first) else bval_file(first)
        return {"scan": scan, **found, **({"bvals": [bvals]} if bvals else {})}

    def current_record(self, expected: dict[str, Any]) -> dict[str, Any] | None:
        """Return the sidecar if it describes this very job, and its outputs are whole."""
        record = sidecars.read(self.sidecar)
        whole = record and sidecars.matches(record, expected, self.recorded, self.sidecar)
        return record if whole and all(path.exists() for path in self.texts) else None

    def failure(self, error: Exception) -> "Outcome":
        """Return the outcome of an error. One that was not foreseen is given the scan's name."""
        cause = f"{self.source}: {type(error).__name__}: {error}. Check the file."
        return Outcome(
            self.name, "failed", error=str(error) if isinstance(error, MbfcError) else cause
        )


Group = Sequence[Job]  # The jobs that share one field.


def expected_records(group: Group) -> list[dict[str, Any]]:
    """Return for each job the part of its sidecar that must match if it is to be up to date.

    A shared field depends on the inputs of all members, so each of them records that hash too.
    """
    inputs = [
        {kind: sidecars.digest(files) for kind, files in job.input_files().items()} for job in group
    ]
    shared = {"group": sidecars.digest_of_records(inputs)} if len(group) > 1 else {}
    recipe = group[0].recipe.record()
    return [
        {**job.metadata, **recipe, "inputs_sha256": own | shared}
        for job, own in zip(group, inputs, strict=True)
    ]


@dataclass(frozen=True)
class Outcome:
    """What became of a scan.

    ``status`` is ``done``, ``kept``, ``failed``, ``skipped`` or ``missing``. A failure has an
    ``error``, and the last two a ``reason``. ``source`` and ``output`` are paths as the user gave
    them, and a scan without a field has neither an output, a method nor a size.
    """

    name: str
    status: str
    strength: float = 0.0
    warnings: tuple[str, ...] = ()
    error: str = ""
    preview: Any = None
    reason: str = ""
    source: str = ""
    output: str = ""
    method: str = ""
    shape: tuple[int, ...] = ()
    voxel_mm: tuple[float, ...] = ()

    @property
    def has_field(self) -> bool:
        """Say whether the scan is corrected, by this run or an earlier one."""
        return self.status in ("done", "kept")
