"""Which scans are alike: those with one BIDS suffix, and one value in participants.tsv."""

import csv
import io
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from unicodedata import normalize

from mbfc.errors import MbfcError, require
from mbfc.io.formats.names import is_present, stem_of
from mbfc.io.text import read_text

PARTICIPANTS = "participants.tsv"
_ID_COLUMN = "participant_id"
_BIDS_PREFIX = "sub-"
_NO_VALUE = "n/a"  # As BIDS spells it.
_ANATOMICAL_SUFFIXES = ("T1w", "T2w", "PDw", "FLAIR", "T2starw")


@dataclass(frozen=True)
class Grouping:
    """The rule by which each scan of a study gets its group.

    Attributes:
        column: The column of participants.tsv that the user named, if any.
        values: For each such file, by its absolute folder, each participant's value in the column.
        files: The files that were read.
    """

    column: str | None = None
    values: dict[Path, dict[str, str]] = field(default_factory=dict)
    files: tuple[Path, ...] = ()

    def group_of(self, source: Path) -> str:
        """Return the name of a scan's group, such as ``T1w, site=Leeds``. It may be empty."""
        parts = [_suffix_of(source)]
        if self.column:
            parts.append(f"{self.column}={self.value_of(source) or _NO_VALUE}")
        return ", ".join(part for part in parts if part)

    def value_of(self, source: Path) -> str | None:
        """Return the value of a scan's participant, or ``None`` if no row is about the scan."""
        source = _absolute(source)
        for folder in source.parents:
            if folder in self.values:
                return _value_by_name(self.values[folder], source.relative_to(folder))
        return None


def read_grouping(inputs: Sequence[Path], column: str | None) -> Grouping:
    """Read one column of the participants.tsv in each input folder, or beside each input file.

    Nothing is read if ``column`` is ``None``. A missing file or column is an error.
    """
    if column is None:
        return Grouping()
    files = tuple(dict.fromkeys(_participants_file(path) for path in inputs))
    values = {_absolute(file.parent): _read_column(file, column) for file in files}
    return Grouping(column, values, files)


def _absolute(path: Path) -> Path:
    """Remove ``..`` but follow no link, since DataLad's links lead away from the names."""
    return Path(os.path.normpath(path.absolute()))


def _suffix_of(source: Path) -> str:
    """Return the suffix of a BIDS name, or the contrast with which another name ends."""
    stem = stem_of(source)
    last_word = stem.rpartition("_")[2]
    if stem.startswith(_BIDS_PREFIX) and "_" in stem:
        return last_word
    return last_word if last_word in _ANATOMICAL_SUFFIXES else ""


def _value_by_name(values: dict[str, str], relative: Path) -> str | None:
    """Find the participant with whose label a folder's or the file's name starts.

    The label must end where a word does, so that ``sub-1`` does not claim ``sub-10_T1w.nii``. The
    longest one wins. If any name starts with ``sub-``, only those that do are read.
    """
    bids_names = [name for name in relative.parts if name.startswith(_BIDS_PREFIX)]
    for name in bids_names or relative.parts:
        name = name.removeprefix(_BIDS_PREFIX)
        word_ends = [match.start() for match in re.finditer(r"[\W_]|$", name)]
        for end in reversed(word_ends):
            if name[:end] in values:
                return values[name[:end]]
    return None


def _participants_file(path: Path) -> Path:
    """Return the participants.tsv for an input: its own, or that of the data set it lies in."""
    folder = path if path.is_dir() else path.parent
    if is_present(folder / PARTICIPANTS):
        return folder / PARTICIPANTS
    for parent in _absolute(folder).parents:
        if is_present(parent / PARTICIPANTS):
            return parent / PARTICIPANTS
    raise MbfcError(
        f"{folder / PARTICIPANTS}: no such file, and --group-by needs it. Write one with a column "
        f"{_ID_COLUMN}, and the column to group by."
    )


def _read_column(path: Path, column: str) -> dict[str, str]:
    """Return each participant's value in a column, by the label without ``sub-``."""
    rows = _read_rows(path)
    _, heading = rows.pop(0)
    names = [name.casefold() for name in heading]
    require(
        column.casefold() in names,
        f"{path}: there is no column {column!r}. Choose --group-by from: "
        f"{', '.join(name for name in heading if name)}.",
    )
    for name in (_ID_COLUMN, column):
        require(
            names.count(name.casefold()) == 1, f"{path}: two columns are named {name}. Rename one."
        )
    values: dict[str, str] = {}
    spellings: dict[str, str] = {}  # The first spelling of a value stands for its others.
    for line, cells in rows:
        require(
            not any(cells[len(heading) :]),
            f"{path}: line {line} has more cells than the heading. Mend that line.",
        )
        require(
            not any(f"\n{_BIDS_PREFIX}" in cell for cell in cells),
            f"{path}: a quotation mark before line {line} is never closed. Close or remove it.",
        )
        row = dict(zip(names, cells, strict=False))  # Editors drop empty cells at a line's end.
        label = row.get(_ID_COLUMN, "").removeprefix(_BIDS_PREFIX)
        value = row.get(column.casefold()) or _NO_VALUE
        if not label:
            continue
        value = spellings.setdefault(normalize("NFKC", value).casefold(), value)
        require(
            values.setdefault(label, value) == value,
            f"{path}: line {line} gives {row[_ID_COLUMN]} the {column} {value!r}, but an earlier "
            f"line gives {values[label]!r}. Keep one of them.",
        )
    return values


def _read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Return the heading and the rows below it, each with its line number.

    Spreadsheets may save commas or semicolons for tabs, and people put a title above the heading.
    """
    text = read_text(path)
    for separator in "\t,;":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise MbfcError(f"{path}: line {reader.line_num}: {error}. Mend it.") from error
        for index, (_, cells) in enumerate(rows):
            if _ID_COLUMN in map(str.casefold, cells):
                return rows[index:]
    raise MbfcError(
        f"{path}: there is no column {_ID_COLUMN}. Put the columns' names in the first line, with "
        "tabs between them."
    )
