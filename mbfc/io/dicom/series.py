"""Sorting DICOM files into series."""

import hashlib
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError, require
from mbfc.io.folders import visible_files
from mbfc.io.formats import DICOM, WRITABLE, suffix_of


@dataclass(frozen=True)
class Series:
    """The files of one series. ``label`` is safe in a file name, and names no patient."""

    files: tuple[Path, ...]
    label: str

    @property
    def place(self) -> Path:
        """The one file, or the folder that holds them all."""
        return Path(os.path.commonpath(self.files))

    def __str__(self) -> str:
        return str(self.place) if len(self.files) == 1 else f"{self.place} ({self.label})"


def is_dicom(path: Path) -> bool:
    """Judge by the name, or for an unknown one by the marker after the preamble."""
    if suffix := suffix_of(path):
        return suffix in DICOM
    try:
        with path.open("rb") as stream:
            return stream.read(132)[128:] == b"DICM"
    except OSError:
        return False


def read_dataset(path: Path, *, pixels: bool) -> Any:
    """Read one file, or name it in an error."""
    import pydicom

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Scanners break small rules all the time.
            dataset = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
            is_index = "DirectoryRecordSequence" in dataset
            require(is_index or dataset.get("SeriesInstanceUID"), "it has no series")
            return dataset
    except Exception as error:  # A damaged file fails in many ways.
        raise MbfcError(
            f"{path}: this DICOM file is damaged ({error}). Export it again."
        ) from error


def find_series(paths: Iterable[Path]) -> tuple[list[Series], dict[Path, str]]:
    """Return the image series among DICOM files, and the error of each file that is damaged.

    Echoes, orientations, and magnitude and phase are separate series, as in dcm2niix.
    """
    groups: dict[tuple, list[Path]] = {}
    labels, damaged, seen = {}, {}, Counter[tuple]()
    for path in paths:
        try:
            header = read_dataset(path, pixels=False)
        except MbfcError as error:
            damaged[path] = str(error)
            continue
        if "Rows" not in header:  # Reports and indexes.
            continue
        parts = {"P", "PHASE", "R", "REAL", "I", "IMAGINARY"} & set(header.get("ImageType") or ())
        cosines = tuple(round(float(c), 2) + 0 for c in header.get("ImageOrientationPatient") or ())
        echo = str(header.get("EchoNumbers") or 1)
        key: tuple = (header.SeriesInstanceUID, echo, sorted(parts)[:1] or "", cosines)
        key = tuple(map(str, key))
        same = (
            key,
            *(
                str(header.get(k))
                for k in ("SOPInstanceUID", "InstanceNumber", "ImagePositionPatient")
            ),
        )
        seen[same] += 1
        if seen[same] > 1 and "NumberOfFrames" not in header:  # A slice that was copied twice.
            continue
        key = (*key, seen[same])
        groups.setdefault(key, []).append(path)
        words = [
            f"series{header.get('SeriesNumber') or 0}",
            str(header.get("SeriesDescription") or ""),
        ]
        words += [f"e{echo}"] * (echo != "1") + sorted(parts)[:1]
        labels[key] = re.sub(r"[^A-Za-z0-9-]+", "_", "_".join(words)).strip("_")[:80]
    uses = Counter((os.path.commonpath(files), labels[key]) for key, files in groups.items())
    found = []
    for key, files in groups.items():
        clash = uses[os.path.commonpath(files), labels[key]] > 1
        mark = "_" + hashlib.sha256(repr(key).encode()).hexdigest()[:6]
        found.append(Series(tuple(files), labels[key] + mark * clash))
    return found, damaged


def only_series(path: Path) -> Series:
    """Return the one series in a folder, or a DICOM file as a series."""
    require(
        path.is_dir() or is_dicom(path),
        f"this is no format that mbfc reads. Give DICOM, PAR/REC or one of {' '.join(WRITABLE)}.",
    )
    found, damaged = find_series(filter(is_dicom, visible_files(path)) if path.is_dir() else [path])
    for error in damaged.values():
        raise MbfcError(error)
    require(found, "it holds no DICOM image. Give a scan, or a folder as the output.")
    listing = "; ".join(f"{series.label} ({len(series.files)} files)" for series in found)
    require(
        len(found) == 1, f"it holds {len(found)} series: {listing}. Give a folder as the output."
    )
    return found[0]
