"""Scoring methods on a folder of scans, from the command line or from a bundle."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError, require
from mbfc.evaluation.one_scan import score_scan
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
    *,
    grey: Sequence[int],
    white: Sequence[int],
    overwrite: bool,
    progress: Callable[[list[Path]], Iterable[Path]] = iter,
) -> int:
    """Score methods on every scan below a folder, write the results, and print the means.

    Args:
        folder: The scans, each with its files of truth beside it.
        output: The folder for ``scores.csv``, ``statistics.csv`` and ``scores.png``.
        methods: The methods by name. The others are tested against the first.
        grey: The labels of grey matter in the tissue maps.
        white: The labels of white matter.
        overwrite: Replace earlier results.
        progress: Wraps the list of scans, to show progress.

    Returns:
        How many scans could not be scored. Each is reported, and the others go on.
    """
    scores_path = output / "scores.csv"
    statistics_path = output / "statistics.csv"
    figure_path = output / "scores.png"
    paths = scans_in(folder, skip=(output,))
    check_outputs([scores_path, statistics_path, figure_path], paths, overwrite=overwrite)

    rows, failures = [], 0
    for path in progress(_magnitudes_among(paths)):
        try:
            scan_rows = score_scan(path, methods, grey_labels=grey, white_labels=white)
        except MbfcError as error:
            print(f"mbfc: error: {error}", file=sys.stderr)
            failures += 1
        else:
            rows += [{"scan": str(path.relative_to(folder)), **row} for row in scan_rows]
    require(rows, f"{folder}: no scan could be scored, so nothing was written.")

    summary = statistics_rows(rows, reference=next(iter(methods)))
    with Staging() as staging:
        write_csv(rows, staging.path(scores_path))
        write_csv(summary, staging.path(statistics_path))
        draw_scores(rows, staging.path(figure_path))
    for row in summary:
        print(f"{row['metric']:12} {row['method']:9} {row['mean']:.4g}")
    return failures


def _magnitudes_among(paths: list[Path]) -> list[Path]:
    """Return the scans that are magnitude images, and say why each of the others is skipped."""
    magnitudes = []
    for path in paths:
        scan_type = describe(path).scan_type
        if scan_type.kind is Kind.MAGNITUDE:
            magnitudes.append(path)
        else:
            reason = f"it is {scan_type}, and only magnitudes are scored."
            print(f"mbfc: skipped: {path}: {reason}", file=sys.stderr)
    return magnitudes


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
    """Score a bundle on a folder of scans, and write what ``mbfc evaluate`` writes.

    A bundle's ``evaluate.json`` calls this with the parts of its inference config, so that edits
    to that config are scored too. To score methods by name, use ``mbfc evaluate``.

    Args:
        dataset_dir: The scans. Beside each lies a ``_tissue``, ``_clean`` or ``_field`` file.
        output_dir: The folder for ``scores.csv``, ``statistics.csv`` and ``scores.png``.
        name: What the tables call the bundle.
        preprocessing: The bundle's transforms before its network.
        network: Its network, with the weights loaded.
        inferer: Its inferer.
        postprocessing: Its transforms after the network.
        grey: The label or labels of grey matter in the tissue maps.
        white: The same for white matter.
        overwrite: Replace earlier results.

    Raises:
        MbfcError: A scan could not be scored. The results of the others are still written.
    """
    from mbfc.methods.bundle_runner import Pipeline

    require(dataset_dir is not None, "scoring needs a folder of scans. Pass --dataset_dir.")
    method = Pipeline(preprocessing, network.eval().requires_grad_(False), inferer, postprocessing)
    failures = score_folder(
        Path(str(dataset_dir)),  # MONAI's command line turns a name such as 2024 into a number.
        Path(str(output_dir)),
        {name: method},
        grey=[grey] if isinstance(grey, int) else grey,
        white=[white] if isinstance(white, int) else white,
        overwrite=overwrite,
    )
    require(failures == 0, f"{dataset_dir}: {failures} scans could not be scored. See above.")
