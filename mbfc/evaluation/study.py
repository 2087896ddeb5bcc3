"""Scoring methods on a folder of scans, from the command line or from a bundle."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError, require
from mbfc.evaluation.folder import score_scan
from mbfc.evaluation.tables import draw_scores, statistics_rows, write_csv
from mbfc.io.discovery.describe import describe
from mbfc.io.discovery.folder_survey import scans_in
from mbfc.io.discovery.kinds import Kind
from mbfc.io.staging import Staging, check_outputs
from mbfc.methods.base import Method


def score_folder(
    folder: Path,
    output: Path,
    methods: Mapping[str, Method],
    grey: Sequence[int],
    white: Sequence[int],
    overwrite: bool,
    watched: Callable[[list[Path]], Iterable[Path]] = iter,
) -> int:
    """Write the tables and the figure, print the means, and return how many scans failed."""
    scores, statistics, figure = (
        output / name for name in ("scores.csv", "statistics.csv", "scores.png")
    )
    found = scans_in(folder, skip=(output,))
    check_outputs([scores, statistics, figure], found, overwrite=overwrite)
    natures = {path: describe(path).scan_type for path in found}
    scans = [path for path in found if natures[path].kind is Kind.MAGNITUDE]
    for path in sorted(set(found) - set(scans)):
        reason = f"it is {natures[path]}, and only magnitudes are scored."
        print(f"mbfc: skipped: {path}: {reason}", file=sys.stderr)
    rows, failures = [], 0
    for path in watched(scans):
        try:
            scored = score_scan(path, methods, grey, white)
            rows += [{"scan": str(path.relative_to(folder)), **row} for row in scored]
        except MbfcError as error:
            print(f"mbfc: error: {error}", file=sys.stderr)
            failures += 1
    require(rows, f"{folder}: no scan could be scored, so nothing was written.")
    summary = statistics_rows(rows, reference=next(iter(methods)))
    with Staging() as staging:
        write_csv(rows, staging.path(scores))
        write_csv(summary, staging.path(statistics))
        draw_scores(rows, staging.path(figure))
    for row in summary:
        print(f"{row['metric']:12} {row['method']:9} {row['mean']:.4g}")
    return failures


def score_bundle(
    dataset_dir: Any,
    output_dir: Any,
    *,
    name: str,
    preprocessing: Any,
    network: Any,
    inferer: Any,
    postprocessing: Any,
    grey: Any = 2,
    white: Any = 3,
    overwrite: bool = False,
) -> None:
    """Score the parts of a running bundle, and write what ``mbfc evaluate`` writes.

    ``grey`` and ``white`` are one or several labels of the tissue maps.
    """
    from mbfc.methods.bundle_runner import Pipeline

    require(dataset_dir is not None, "scoring needs a folder of scans. Pass --dataset_dir.")
    method = Pipeline(preprocessing, network.eval().requires_grad_(False), inferer, postprocessing)
    grey, white = ([labels] if isinstance(labels, int) else labels for labels in (grey, white))
    folders = Path(str(dataset_dir)), Path(str(output_dir))
    failures = score_folder(*folders, {name: method}, grey, white, overwrite)
    require(not failures, f"{dataset_dir}: {failures} scans could not be scored. See above.")
