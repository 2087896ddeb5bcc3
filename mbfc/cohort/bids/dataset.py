"""The files at the top of a derivatives data set, which people and other runs write to as well."""

import os
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from mbfc import __version__
from mbfc.cohort.bids import logs
from mbfc.cohort.bids.raw import IGNORE
from mbfc.cohort.bids.shared_files import add_lines, put_text
from mbfc.cohort.jobs import Outcome
from mbfc.errors import require
from mbfc.io.discovery.bids import DESCRIPTION, is_root
from mbfc.io.formats.names import is_present
from mbfc.io.text import json_text, read_json

_PIPELINE = "mbfc"
_BIDS_VERSION = "1.10.0"
_README_NAMES = ("README", "README.md", "README.rst", "README.txt")  # BIDS allows one of these.
_README = """Scans whose bias field was removed by mbfc, named desc-biascorr.

The JSON file beside each scan records the method, its settings, the strength of the field and any
warnings. dataset_description.json links to the raw data set.
"""


@dataclass(frozen=True)
class OutputDataset:
    """The data set that a run writes into.

    Attributes:
        root: The raw data set.
        folder: The derivatives.
        ignore_patterns: The lines that its ``.bidsignore`` needs.
        corrects: Whether the run corrects scans. One that only reviews them leaves the description
            and the notes of failures alone.
    """

    root: Path
    folder: Path
    ignore_patterns: list[str]
    corrects: bool = True

    def files(self) -> list[Path]:
        """Return the top-level files that the run may write."""
        return [self.folder / DESCRIPTION, self.folder / IGNORE]

    def start(self) -> None:
        """Make the folder a valid data set, before its first scan is there."""
        if self.corrects:
            self._describe(with_this_release=False)
        add_lines(self.folder / IGNORE, self.ignore_patterns)

    def note(self, outcome: Outcome) -> None:
        """Tell the group level at once whether a scan failed, since the run may be killed."""
        if self.corrects:
            logs.update(self.folder, outcome)

    def finish(self, outcomes: Sequence[Outcome]) -> None:
        """Name this release in the description, if it has corrected anything."""
        if self.corrects and any(outcome.status == "done" for outcome in outcomes):
            self._describe(with_this_release=True)
        # On NFS, another machine that started together with this one may have written over them.
        add_lines(self.folder / IGNORE, self.ignore_patterns)

    def _describe(self, *, with_this_release: bool) -> None:
        """Write the description, or bring mbfc's own two entries in it up to date."""
        path = self.folder / DESCRIPTION
        found = read_json(path) if is_present(path) else None
        if found is None:
            description = _new_description(self.root)
        elif _pipelines_of(found)[:1] == [_PIPELINE]:
            description = deepcopy(found)
        else:
            return
        if with_this_release:
            description["GeneratedBy"][0]["Version"] = __version__
        links = description.setdefault("DatasetLinks", {})
        if isinstance(links, dict) and not _is_published(links.get("raw")):
            links["raw"] = _link_to(self.root, self.folder)
        if description != found:
            put_text(path, json_text(description))
        if not any(is_present(self.folder / name) for name in _README_NAMES):
            put_text(self.folder / "README", _README)


def check_output_dataset(root: Path, output: Path, *, overwrite: bool) -> list[str]:
    """Refuse to write into the raw data set, or unasked into another pipeline's.

    Returns:
        Warnings for the user.
    """
    require(
        output.resolve() != root.resolve(),
        f"{output}: this is the raw data set. Write to a folder such as "
        f"{root / 'derivatives/mbfc'}.",
    )
    read_json(root / DESCRIPTION)  # One that is damaged is refused before any work.
    if not is_root(output) or _PIPELINE in _pipelines_of(read_json(output / DESCRIPTION)):
        return []
    require(
        overwrite,
        f"{output}: this is another data set. Choose a new folder, or pass --overwrite to add "
        "mbfc's results to it.",
    )
    return [
        f"{output / DESCRIPTION}: it is not mbfc's, and stays as it is. Add mbfc to its "
        "GeneratedBy, and the raw data set to its DatasetLinks as raw."
    ]


def _new_description(root: Path) -> dict[str, Any]:
    raw_name = read_json(root / DESCRIPTION).get("Name", "A data set")
    return {
        "Name": f"{raw_name}, with the bias field removed",
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _PIPELINE, "Version": __version__}],
    }


def _pipelines_of(description: dict[str, Any]) -> list[Any]:
    """Return the names under ``GeneratedBy``. The first is taken for the data set's maker."""
    entries = description.get("GeneratedBy")
    if not isinstance(entries, list):
        return []
    return [entry.get("Name") if isinstance(entry, dict) else None for entry in entries]


def _is_published(link: Any) -> bool:
    """Say whether a link is an address such as a DOI, which only a person can have put there."""
    scheme, colon, _ = str(link).partition(":")
    return bool(colon) and scheme != "file"


def _link_to(root: Path, output: Path) -> str:
    """Return the URI of the raw data set. If it can be relative, both folders can be moved."""
    try:
        return quote(Path(os.path.relpath(root, output)).as_posix())
    except ValueError:  # Windows has no way from one drive to another.
        return root.resolve().as_uri()
