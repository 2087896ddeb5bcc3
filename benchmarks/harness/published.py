"""The published figures, kept in ``benchmarks/published`` so that one method can be remeasured.

- ``scores.csv`` has each corrector's mean on each metric, and its paired test against ITK's N4.
- ``subjects.csv`` has the scores behind the means, where they were kept.
- ``timings.csv`` has what each corrector costs on one head.
"""

import csv
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.harness import pages


@dataclass
class Score:
    """One corrector's result on one metric.

    Attributes:
        mean: The mean over subjects.
        cohens_d: The effect size against ITK's N4, if that was tested. Negative is better.
        p_value: Wilcoxon's p of the same test, after Bonferroni's correction.
        subjects: Each subject's score. It is empty where only the mean is known.
    """

    mean: float
    cohens_d: float | None = None
    p_value: float | None = None
    subjects: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Timing:
    """What a corrector costs on one head. All timings that are published are of one run."""

    in_process_seconds: float
    command_seconds: float
    peak_megabytes: float


@dataclass
class Published:
    """All published figures: ``scores[metric][corrector]`` and ``timings[corrector]``."""

    scores: dict[str, dict[str, Score]]
    timings: dict[str, Timing]

    @classmethod
    def load(cls) -> "Published":
        """Read the three files."""
        scores: dict[str, dict[str, Score]] = {}
        for metric, corrector, *cells in _read_rows("scores.csv"):
            mean, cohens_d, p_value = (float(cell) if cell else None for cell in cells)
            scores.setdefault(metric, {})[corrector] = Score(mean, cohens_d, p_value)
        for metric, corrector, subject, value in _read_rows("subjects.csv"):
            scores[metric][corrector].subjects[subject] = float(value)
        timings = {
            corrector: Timing(*map(float, cells)) for corrector, *cells in _read_rows("timings.csv")
        }
        return cls(scores, timings)

    def save(self) -> None:
        """Write the three files."""
        score_rows, subject_rows = [], []
        for metric, scores in self.scores.items():
            for corrector, score in scores.items():
                score_rows.append([metric, corrector, score.mean, score.cohens_d, score.p_value])
                for subject, value in score.subjects.items():
                    subject_rows.append([metric, corrector, subject, value])
        timing_rows = [[corrector, *astuple(timing)] for corrector, timing in self.timings.items()]
        timing_columns = [column.name for column in fields(Timing)]
        _write_rows(
            "scores.csv", ["metric", "corrector", "mean", "cohens_d", "p_value"], score_rows
        )
        _write_rows("subjects.csv", ["metric", "corrector", "subject", "score"], subject_rows)
        _write_rows("timings.csv", ["corrector", *timing_columns], timing_rows)

    def record(self, rows: Iterable[dict[str, Any]]) -> None:
        """Take in the rows of ``score_cases``. What they do not mention keeps its score."""
        case_scores: dict[tuple[str, str], dict[str, list[float]]] = {}
        for row in rows:
            for metric, value in row.items():
                if isinstance(value, float):
                    by_subject = case_scores.setdefault((metric, row["method"]), defaultdict(list))
                    by_subject[row["scan"]].append(value)
        for (metric, corrector), by_subject in case_scores.items():
            subjects = {subject: fmean(values) for subject, values in by_subject.items()}
            score = Score(fmean(subjects.values()), subjects=subjects)
            self.scores.setdefault(metric, {})[corrector] = score


def _path_of(name: str) -> Path:
    return pages.ROOT / "benchmarks" / "published" / name


def _read_rows(name: str) -> Iterator[list[str]]:
    lines = _path_of(name).read_text("utf-8").splitlines()
    return csv.reader(lines[1:])


def _write_rows(name: str, heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with _path_of(name).open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(heading)
        for row in rows:
            writer.writerow(f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row)
