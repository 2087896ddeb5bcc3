"""Which scans of a study deserve a look. The report and the table show the same verdicts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from mbfc.cohort.jobs import Outcome
from mbfc.cohort.qc.flags import Flag, flags_of, is_unchanged, unchanged_note
from mbfc.cohort.qc.grouping import Grouping
from mbfc.cohort.qc.outliers import Standing, compare_scans

STATES = ("failed", "missing", "outlier", "warning", "ok", "skipped")
# The fit warns of two faults that are also measured, and does so earlier than their flags. A
# warning with these words adds nothing beside its flag, and without that flag it is only a note.
_WORDS_OF_FLAGS = {"clipping": "is clipped", "slice_step": "slice_gains=true"}


@dataclass(frozen=True)
class Verdict:
    """A scan, judged on its own and among the scans that are like it.

    Attributes:
        outcome: What became of it.
        group: The name of its group, which may be empty.
        values: Its field's strength and its measures, by column. Empty if it has no field.
        flags: Its faults.
        standing: How it compares with like scans, or ``None`` if those are too few.
    """

    outcome: Outcome
    group: str
    values: dict[str, float] = field(default_factory=dict)
    flags: Sequence[Flag] = ()
    standing: Standing | None = None

    @property
    def state(self) -> str:
        """One of ``STATES``."""
        if not self.outcome.has_field:
            return self.outcome.status
        if self.outlier_notes:
            return "outlier"
        if self.flags or not all(map(_is_of_measured_fault, self.outcome.warnings)):
            return "warning"
        return "ok"

    @property
    def outlier_notes(self) -> Sequence[str]:
        """A sentence for each way in which it stands out among like scans."""
        return self.standing.notes if self.standing else ()

    @property
    def unchanged(self) -> bool:
        """Whether the correction all but left it as it was."""
        return self.outcome.has_field and is_unchanged(self.outcome.strength)

    @property
    def notes(self) -> list[str]:
        """Why it has its state, and what to do."""
        outcome = self.outcome
        notes = [outcome.error, outcome.reason]
        notes += [flag.message for flag in self.flags]
        notes += self.outlier_notes
        notes += [warning for warning in outcome.warnings if not self._repeats_a_flag(warning)]
        if self.unchanged:
            notes.append(unchanged_note(outcome.method))
        return [note for note in notes if note]

    def _repeats_a_flag(self, warning: str) -> bool:
        flagged = {flag.name for flag in self.flags}
        return any(name in flagged and words in warning for name, words in _WORDS_OF_FLAGS.items())


def _is_of_measured_fault(warning: str) -> bool:
    return any(words in warning for words in _WORDS_OF_FLAGS.values())


def judge(outcomes: Sequence[Outcome], grouping: Grouping) -> list[Verdict]:
    """Return a verdict on each scan, in the order given."""
    verdicts = [_judge_alone(outcome, grouping) for outcome in outcomes]
    like_scans = defaultdict(list)
    for index, verdict in enumerate(verdicts):
        if verdict.values:
            like_scans[_likeness(verdict)].append(index)
    for indices in like_scans.values():
        standings = compare_scans([verdicts[index].values for index in indices])
        for index, standing in zip(indices, standings, strict=True):
            verdicts[index] = replace(verdicts[index], standing=standing)
    return verdicts


def _judge_alone(outcome: Outcome, grouping: Grouping) -> Verdict:
    group = grouping.group_of(Path(outcome.source))
    if not outcome.has_field:
        return Verdict(outcome, group)
    measures = outcome.inspection.measures
    values = {"field_strength": outcome.strength, **asdict(measures)}
    flags = flags_of(measures, outcome.method, outcome.record.get("settings", {}))
    return Verdict(outcome, group, values, flags)


def _likeness(verdict: Verdict) -> str:
    """Return a key that like scans share.

    Where neither a name nor participants.tsv tells, a folder may hold any anatomy. The size of the
    voxels then stands for the protocol.
    """
    if verdict.group:
        return verdict.group
    return " x ".join(f"{size:.2g}" for size in sorted(verdict.outcome.inspection.voxel_mm))
