"""Which results are current. Resuming, the group level and a cluster's client all ask here.

A result is current if its sidecar records the inputs and the settings that are asked for now, and
its files are as the sidecar describes them. That holds for a result of another release too. This
release could not make that result again, so it is replaced only on request.
"""

from dataclasses import dataclass
from pathlib import Path

from mbfc import __version__
from mbfc.cohort import sidecars
from mbfc.cohort.jobs import PATH_OPTIONS, Group, Job
from mbfc.cohort.sidecars import Record
from mbfc.errors import MbfcError

_GROUP = "group"  # The key, among a record's inputs, of the hash of all that share the field.


@dataclass(frozen=True)
class JobState:
    """A job, beside what an earlier run left of it.

    Attributes:
        job: The job.
        expected: What its sidecar must say of the inputs and the settings.
        found: The sidecar that is there, if any.
    """

    job: Job
    expected: Record
    found: Record | None

    @property
    def is_of_other_release(self) -> bool:
        """Whether the sidecar that is there was written by another version of mbfc."""
        return self.found is not None and self.found["mbfc_version"] != __version__

    def asks_for_the_same(self) -> bool:
        """Say whether the sidecar records the inputs and the settings that are asked for now."""
        if self.found is None:
            return False
        same_inputs = self.found["inputs_sha256"] == self.expected["inputs_sha256"]
        return same_inputs and self._has_same_settings(self.found)

    def is_current(self) -> bool:
        """Say whether nothing is left to do for the job."""
        if self.job.overwrite or self.found is None:
            return False
        return self.asks_for_the_same() and not changed_outputs(self.job, self.found)

    def protected_result(self) -> Record | None:
        """Return the sidecar, if its result is another release's and there is no call to change it.

        The job may still have work, such as a field that is now to be saved too.
        """
        job, found = self.job, self.found
        if job.overwrite or found is None or not self.is_of_other_release:
            return None
        if _own_inputs(found) != _own_inputs(self.expected) or not self._has_same_settings(found):
            return None
        entry = found["outputs"].get("corrected")
        return found if sidecars.describes(entry, job.outputs["corrected"], job.sidecar) else None

    def _has_same_settings(self, found: Record) -> bool:
        expected = self.expected
        if found.get("method") != expected["method"] or not has_same_metadata(self.job, found):
            return False
        same_weights = found.get("weights_sha256") == expected["weights_sha256"]
        if not self.is_of_other_release:
            return same_weights and found["settings"] == expected["settings"]
        # Another release ships other weights, and may lack an option. Neither is the user's doing.
        options = self.job.recipe.options
        if not same_weights and any(options.get(name) for name in PATH_OPTIONS):
            return False
        return all(
            found["settings"].get(name) == value
            for name, value in expected["settings"].items()
            if name in found["settings"] or name in options
        )


def states_of(group: Group) -> list[JobState]:
    """Hash the inputs of each job, and read its sidecar."""
    inputs = [hash_inputs(job) for job in group]
    # A shared field depends on the inputs of all members.
    shared = {_GROUP: sidecars.hash_json(inputs)} if len(group) > 1 else {}
    recipe = group[0].recipe.record()
    states = []
    for job, hashes in zip(group, inputs, strict=True):
        expected = {**job.metadata, **recipe, "inputs_sha256": hashes | shared}
        if job.metadata:
            expected["metadata_sha256"] = sidecars.hash_json(job.metadata)
        states.append(JobState(job, sidecars.as_stored(expected), _read_sidecar(job)))
    return states


def _read_sidecar(job: Job) -> Record | None:
    try:
        return sidecars.read(job.sidecar)
    except MbfcError:
        if job.overwrite:
            return None
        raise


def pending_states(states: list[JobState]) -> list[JobState]:
    """Return those members of a group that need the field to be fitted."""
    current = [state.is_current() for state in states]
    releases = {state.found["mbfc_version"] for state in states if state.found}
    if all(current) and len(releases) == 1:
        return []
    # The members must end with one field, and that is now this release's.
    return [
        state
        for state, is_current in zip(states, current, strict=True)
        if not is_current or state.is_of_other_release
    ]


def hash_inputs(job: Job) -> dict[str, str]:
    """Return the hash of each kind of input that a job's result depends on."""
    return {kind: sidecars.hash_files(files) for kind, files in job.input_files().items()}


def _own_inputs(record: Record) -> dict[str, str]:
    return {kind: sha256 for kind, sha256 in record["inputs_sha256"].items() if kind != _GROUP}


def has_same_metadata(job: Job, record: Record) -> bool:
    """Say whether a record was written from the raw BIDS sidecars as they are now."""
    if "metadata_sha256" in record:
        return record["metadata_sha256"] == sidecars.hash_json(job.metadata)
    return all(record[key] == value for key, value in job.metadata.items() if key in record)


def changed_outputs(job: Job, record: Record) -> list[Path]:
    """Return the files of a job that are gone, or not as they were written."""
    changed = [
        path
        for kind, path in job.recorded.items()
        if path not in job.texts
        and not sidecars.describes(record["outputs"].get(kind), path, job.sidecar)
    ]
    changed += [path for path, text in job.texts.items() if not holds_text(path, text)]
    return changed


def holds_text(path: Path, text: str) -> bool:
    """Say whether there is a file with just this content."""
    return path.is_file() and path.read_bytes() == text.encode()
