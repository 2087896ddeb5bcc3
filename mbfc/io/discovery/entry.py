"""A scan as it is known before its voxels are read."""

import os
from dataclasses import dataclass
from pathlib import Path

from mbfc.io.discovery.kinds import ScanType
from mbfc.io.discovery.origins import Origin
from mbfc.io.formats.names import with_tag


@dataclass(frozen=True)
class Series:
    """A scan that is not simply one file: DICOM slices, or some volumes of a PAR/REC file.

    Attributes:
        files: Where it is stored.
        label: Safe in a file name, and names no patient.
        frames: For each file, the frames or volumes that belong to it. By default all do.
        ending: What tells it from the other scans of the same file, such as ``_e2``.
    """

    files: tuple[Path, ...]
    label: str
    frames: tuple[tuple[int, ...], ...] = ()
    ending: str = ""

    @property
    def place(self) -> Path:
        """The one file, or the folder that holds them all."""
        return Path(os.path.commonpath(self.files))

    def __str__(self) -> str:
        is_whole_file = len(self.files) == 1 and not self.ending
        return str(self.place) if is_whole_file else f"{self.place} ({self.label})"


@dataclass(frozen=True)
class Entry:
    """A scan, what it is, and what it belongs to.

    Attributes:
        source: What to read.
        origin: Its acquisition.
        scan_type: Its kind.
        diffusion: Its header holds a gradient table.
        warnings: What the user should know if it is corrected.
        error: Why it cannot be read.
    """

    source: Path | Series
    origin: Origin
    scan_type: ScanType = ScanType()  # noqa: RUF009
    diffusion: bool = False
    warnings: tuple[str, ...] = ()
    error: str = ""

    @property
    def files(self) -> tuple[Path, ...]:
        """The files by which a user names it."""
        return self.source.files if isinstance(self.source, Series) else (self.source,)

    @property
    def place(self) -> Path:
        """The path after which its outputs are named."""
        if isinstance(self.source, Path):
            return self.source
        series = self.source
        if len(series.files) > 1:
            return series.place / series.label
        if series.ending:
            return with_tag(series.place, series.ending.removeprefix("_"))
        return series.place
