"""What becomes of the files that earlier runs wrote for a scan, and that this run does not.

An example is the field of a run with ``--field``, when the scan is corrected again without that
flag. It must not stay as if it belonged to the new result.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mbfc.cohort import sidecars
from mbfc.cohort.jobs import BY_PRODUCTS, Job
from mbfc.cohort.resuming import JobState
from mbfc.cohort.sidecars import Record
from mbfc.io.discovery.listing import names_in_folder
from mbfc.io.formats.names import files_of
from mbfc.io.staging import file_identity

# This keeps the search short in a folder of thousands of scans.
_MOST_NEIGHBOURS_TRIED = 1000


@dataclass
class Leftovers:
    """The verdict on those files.

    Attributes:
        to_remove: The files that are stale, and certainly mbfc's own.
        entries: The new sidecar's description of those that stay, by which a later run knows that
            it may replace them. Each says whether its file is ``current``.
        notices: What to tell the user about the stale ones.
    """

    to_remove: list[Path] = field(default_factory=list)
    entries: list[Record] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def sort_leftovers(state: JobState, new_outputs: Record, inputs: Sequence[Path]) -> Leftovers:
    """Decide on each file that the old sidecar lists and the new one does not.

    Args:
        state: The job and its old sidecar.
        new_outputs: The entry ``outputs`` of the new sidecar.
        inputs: The files that this run reads, which are never removed.
    """
    leftovers = Leftovers()
    if state.found is None:
        return leftovers
    same_file = state.found["outputs"].get("corrected") == new_outputs["corrected"]
    # A DICOM series has new UIDs each time, so equal results need not have equal hashes.
    same_result = same_file or (state.asks_for_the_same() and not state.is_of_other_release)
    rewritten = [entry["path_hash"] for entry in new_outputs.values()]
    for entry in _entries_of(state.found):
        if entry.get("path_hash") in rewritten:
            continue
        if same_result and entry.get("current") and entry.get("kind") in BY_PRODUCTS:
            leftovers.entries.append(entry)
        else:
            _add_stale(leftovers, entry, state.job, inputs)
    return leftovers


def _entries_of(record: Record) -> list[Record]:
    """Return an entry for each file that a record knows, of its own run, and of earlier ones."""
    own = [{"kind": kind, **entry, "current": True} for kind, entry in record["outputs"].items()]
    return own + record.get("earlier_outputs", [])


def _add_stale(leftovers: Leftovers, entry: Record, job: Job, inputs: Sequence[Path]) -> None:
    """Have a stale file removed if that is safe, and otherwise name it once."""
    kind = str(entry.get("kind"))
    files = job.other_places.get(kind)
    if files and sidecars.hash_path(files[0], job.sidecar) == entry.get("path_hash"):
        output, *companions = files
        if not output.exists():
            return
        is_input = file_identity(output) in map(file_identity, inputs)
        if not is_input and sidecars.describes(entry, output, job.sidecar):
            leftovers.to_remove += [*files_of(output), *companions]
            leftovers.notices.append(f"removed {output}, which does not fit the new result.")
            return
    if entry.get("current"):
        leftovers.notices.append(_stale_notice(entry, job))
    leftovers.entries.append(entry | {"current": False})


def _stale_notice(entry: Record, job: Job) -> str:
    """Name a stale file. A sidecar holds only a hash of its path, so likely paths are tried."""
    kind = str(entry.get("kind"))
    name = f"the {kind} that an earlier run saved"
    for path in _likely_paths(job, kind):
        if sidecars.hash_path(path, job.sidecar) == entry.get("path_hash"):
            name = f"{path}, {name},"
            break
    return f"{name} does not fit this result. Delete it, or run again with the flag that saved it."


def _likely_paths(job: Job, kind: str) -> Iterator[Path]:
    """Yield the usual place, and then the files and folders beside and within the output."""
    usual = job.other_places.get(kind, [])[:1]
    yield from usual
    result, subfolders = job.outputs["corrected"], Path(job.name).parent
    output_folder = result.parents[len(subfolders.parts)]
    names = {result.name, *(path.name for path in usual)}
    for folder in (Path(os.path.normpath(output_folder / os.pardir)), output_folder):
        for neighbour in names_in_folder(folder)[:_MOST_NEIGHBOURS_TRIED]:
            yield folder / neighbour
            yield from (folder / neighbour / subfolders / name for name in names)
