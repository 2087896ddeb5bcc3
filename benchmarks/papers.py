"""Each paper's claims beside our figures, and the five methods beside ANTs."""

import json
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from ablations import row_of
from cases import Case, ixi_cases
from claims import ALONE, CLAIMS, RUNS, Claim
from paper_cases import SLICE_FIELDS, slice_cases, teacher_cases, unshaded_cases, volume_cases
from rows import RAW, scores

from mbfc.bundles.folders import read_config, shipped
from mbfc.evaluation import wilcoxon_bonferroni
from mbfc.evaluation.tables import by_metric

CLAIM_HEADING = ("Method", "Test", "A", "B", "Paper: A, B", "Here: A, B", "p", "Reproduced")
HEAD_HEADING = ("", "Share of ANTs' gain", "IXI CJV", "Harm on T1w, %")
_ANTS = "ANTs, defaults"
_SUITES: dict[str, tuple[str, Callable[[Path, str], Iterable[Case]]]] = {
    "ixi": ("IXI", ixi_cases),
    "teacher": ("IXI", teacher_cases),
    "outside": ("Other scanners", partial(teacher_cases, outside=True)),
    "t1w": ("Simulated T1w", partial(volume_cases, contrast="t1w")),
    "t2w": ("Simulated T2w", partial(volume_cases, contrast="t2w")),
    **{
        family: (f"Slices, {title} field", partial(slice_cases, family=family))
        for family, title in zip(
            SLICE_FIELDS, ("Gaussian", "Legendre", "40 %", "60 %"), strict=True
        )
    },
}
_METRICS = {
    "psnr": "median PSNR, dB",
    "psnr_n4": "median PSNR against N4, dB",
    "cnr": "CNR",
    "cjv": "CJV",
    "cv": "CV WM, %",
    "cv_gm": "CV GM, %",
    "dice_wm": "Dice WM, %",
}
_HIGHER_IS_BETTER = ("psnr", "psnr_n4", "cnr", "dice_wm")
_ALPHA = 0.05


def claim_rows(data: Path, split: str, store: Path, runs: Path) -> list[tuple[str, ...]]:
    """Return a line for each claim. ``runs`` holds what ``ablations.py`` trained."""
    lines = []
    for suite, (title, cases) in _SUITES.items():
        claims = [claim for claim in CLAIMS if claim.suite == suite]
        rows = {x: _rows(x, store, runs) for claim in claims for x in (claim.first, claim.second)}
        every = dict.fromkeys(row for group in rows.values() for row in group)
        found = by_metric(scores(every, cases(data, split), store))
        for claim in claims:
            pair = (
                np.array([found[claim.metric][row] for row in rows[label]])
                for label in (claim.first, claim.second)
            )
            lines.append((CLAIMS.index(claim), _line(claim, title, *pair)))
    return [line for _, line in sorted(lines)]


def _rows(label: str, store: Path, runs: Path) -> list[str]:
    if label != ALONE:
        return [row_of(name, runs) for name in RUNS[label]] if label in RUNS else [label]
    folder, bundle = store / "network_alone", shipped("s2dnets")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "inference.json").write_text(json.dumps(read_config(bundle, "network_alone.json")))
    return [f"s2dnets bundle={folder} checkpoint={bundle / 'models' / 'model.pt'}"]


def _line(claim: Claim, title: str, first: np.ndarray, second: np.ndarray) -> tuple[str, ...]:
    """The scores have a row for each seed, and a column for each subject."""
    centre = np.median if claim.metric.startswith("psnr") else np.mean
    a, b = first.mean(0), second.mean(0)
    p = wilcoxon_bonferroni({"a": list(a), "b": list(b)}, "b")["a"]
    ahead = (centre(a) > centre(b)) == (claim.metric in _HIGHER_IS_BETTER)
    if claim.least:
        verdict = "Yes" if centre(a) >= claim.least else "No"
    elif p < _ALPHA:
        verdict = "Yes" if ahead else "No"
    else:
        verdict = "Yes" if claim.level else "No clear gap"
    cells = []
    for seeds in (first, second):
        value = float(centre(seeds.mean(0)))
        digits = 3 if value < 3 else 2 if value < 20 or len(seeds) > 1 else 1
        spread = f" ± {centre(seeds, axis=1).std(ddof=1):.{digits}f}" if len(seeds) > 1 else ""
        cells.append(f"{value:.{digits}f}{spread}")
    labels = (x if x in (RAW, ALONE, *RUNS) else f"`{x}`" for x in (claim.first, claim.second))
    in_percent = claim.metric == "cjv" and claim.suite in SLICE_FIELDS
    test = f"{title}: {_METRICS[claim.metric]}" + ", %" * in_percent
    return (claim.method, test, *labels, claim.paper, ", ".join(cells), f"{p:.1g}", verdict)


def head_rows(data: Path, split: str, store: Path) -> list[tuple[str, ...]]:
    """Return what each paper's method does to T1w heads, with ANTs at its defaults first."""
    rows = [RAW, _ANTS, *dict.fromkeys(claim.method for claim in CLAIMS)]
    results = scores(rows, [*ixi_cases(data, split), *unshaded_cases(data, split)], store)
    mean = {m: {row: np.mean(v[row]) for row in rows} for m, v in by_metric(results).items()}
    gain = {row: mean["cv"][RAW] - mean["cv"][row] for row in rows}
    return [
        (
            row,
            f"{gain[row] / gain[_ANTS]:.2f}",
            f"{mean['cjv'][row]:.3f}",
            f"{mean['harm'][row]:.1f}",
        )
        for row in rows[1:]
    ]
