"""The report's section "Methods": a paragraph to paste into a paper, and its references."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from mbfc.cohort.qc.verdicts import Verdict


@dataclass(frozen=True)
class _Paper:
    """The paper that a method implements."""

    key: str
    short: str
    kind: str
    fields: dict[str, str]


_DESCRIPTIONS = {
    "pairfit": "PairFit, a robust spline fit to pairs of places that hold the same tissue",
    "n4": "its implementation of N4",
    "deepn4": "its implementation of DeepN4",
    "ubc": "its implementation of unsupervised bias correction",
    "implicit": "its implementation of an implicitly trained network",
    "s2dnets": "its implementation of S2DNets",
    "biasnet": "its implementation of BiasNet",
}
_MIDL = "Medical Imaging with Deep Learning (MIDL)"
_PAPERS = {
    "n4": _Paper(
        "tustison2010",
        "Tustison et al., 2010",
        "article",
        {
            "author": "Tustison, Nicholas J. and others",
            "title": "{N4ITK}: Improved {N3} Bias Correction",
            "journal": "IEEE Transactions on Medical Imaging",
            "year": "2010",
            "doi": "10.1109/TMI.2010.2046908",
        },
    ),
    "deepn4": _Paper(
        "kanakaraj2024",
        "Kanakaraj et al., 2024",
        "article",
        {
            "author": "Kanakaraj, Praitayini and Yao, Tianyuan and Cai, Leon Y. and others",
            "title": "{DeepN4}: Learning {N4ITK} Bias Field Correction for {T1}-weighted Images",
            "journal": "Neuroinformatics",
            "year": "2024",
            "doi": "10.1007/s12021-024-09655-9",
        },
    ),
    "ubc": _Paper(
        "perezcaballero2024",
        "Perez-Caballero et al., 2024",
        "inproceedings",
        {
            "author": (
                "Perez-Caballero, Maria and Morell-Ortega, Sergio and Ruiz-Perez, Marina and "
                r"Coup{\'e}, Pierrick and Manj{\'o}n, Jos{\'e} V."
            ),
            "title": "Unsupervised Deep Learning Method for {MRI} Bias Correction",
            "booktitle": _MIDL,
            "year": "2024",
        },
    ),
    "implicit": _Paper(
        "simko2022",
        "Simkó et al., 2022",
        "inproceedings",
        {
            "author": (
                r"Simk{\'o}, Attila and L{\"o}fstedt, Tommy and Garpebring, Anders and "
                "Nyholm, Tufve and Jonsson, Joakim"
            ),
            "title": "{MRI} bias field correction with an implicitly trained {CNN}",
            "booktitle": _MIDL,
            "year": "2022",
        },
    ),
    "s2dnets": _Paper(
        "liang2025",
        "Liang et al., 2025",
        "inproceedings",
        {
            "author": (
                "Liang, Dong and Qiu, Xingyu and Li, Yuzhen and Wang, Wei and Wang, Kuanquan and "
                "Dong, Suyu and Luo, Gongning"
            ),
            "title": (
                "Structure and Smoothness Constrained Dual Networks for {MR} Bias Field Correction"
            ),
            "booktitle": "Medical Image Computing and Computer Assisted Intervention (MICCAI)",
            "year": "2025",
        },
    ),
    "biasnet": _Paper(
        "xu2022",
        "Xu et al., 2022",
        "article",
        {
            "author": "Xu, Yan and Wang, Yuwen and Hu, Shunbo and Du, Yuyue",
            "title": (
                "Deep Convolutional Neural Networks for Bias Field Correction of Brain Magnetic "
                "Resonance Images"
            ),
            "journal": "The Journal of Supercomputing",
            "year": "2022",
            "doi": "10.1007/s11227-022-04575-4",
        },
    ),
}
# What a sidecar's inputs show of how the field was fitted.
_INPUT_PHRASES = {
    "mask": "the field was fitted within a given mask",
    "weights": "the fit used given voxel weights",
    "group": "the field was shared with other scans, which keeps their ratios",
}
# The settings of a run, as against those of its method. They are named only if they were used.
_RUN_SETTINGS = ("mask_labels", "resample", "volume", "dtype")
_HASH_DIGITS = 12


def methods_paragraph(verdicts: Sequence[Verdict]) -> str:
    """Say what was run on how many scans, as their sidecars record it, and with what result."""
    corrected = [verdict for verdict in verdicts if verdict.outcome.has_field]
    if not corrected:
        return "No scan was corrected."
    records = [verdict.outcome.record for verdict in corrected]
    runs = Counter(_description_of_run(record) for record in records)
    sentences = [
        f"The intensity non-uniformity (bias field) of {_scans(count)} was corrected with {run}."
        for run, count in sorted(runs.items())
    ]
    for kind, phrase in _INPUT_PHRASES.items():
        count = sum(kind in record["inputs_sha256"] for record in records)
        if count:
            scans = "every scan" if count == len(records) else _scans(count)
            sentences.append(f"In {scans}, {phrase}.")

    def typical(column: str) -> str:
        return f"{median(verdict.values[column] for verdict in corrected):.1%}"

    sentences.append(
        "The standard deviation of the log field in the foreground had a median of "
        f"{typical('field_strength')}. The median shading, as the intensity gradients within "
        f"tissues show it, was {typical('shading_before')} before correction and "
        f"{typical('shading_after')} after it."
    )
    states = Counter(verdict.state for verdict in verdicts)
    doubtful = states["outlier"] + states["warning"]
    sentences.append(f"Automatic quality control marked {_scans(doubtful)} for inspection.")
    without_result = states["failed"] + states["missing"]
    if without_result:
        sentences.append(f"These figures leave out {_scans(without_result)} without a result.")
    return " ".join(sentences)


def bibtex(verdicts: Sequence[Verdict]) -> str:
    """Return the references of the releases and the methods that corrected these scans."""
    records = [verdict.outcome.record for verdict in verdicts if verdict.outcome.has_field]
    entries = []
    for version in sorted({record["mbfc_version"] for record in records}):
        fields = {
            "author": "{The mbfc developers}",
            "title": "{mbfc}: {MRI} bias-field correction on {MONAI}",
            "note": f"Version {version}",
        }
        entries.append(_entry("misc", f"mbfc-{version}", fields))
    methods = {record["method"] for record in records}
    for method, paper in _PAPERS.items():
        if method in methods:
            entries.append(_entry(paper.kind, paper.key, paper.fields))
    return "\n\n".join(entries)


def _description_of_run(record: Mapping[str, Any]) -> str:
    method = record["method"]
    description = _DESCRIPTIONS.get(method, "a MONAI bundle")
    details = []
    if method in _PAPERS:
        details.append(_PAPERS[method].short)
    settings = [
        f"{name}={json.dumps(value)}"
        for name, value in record["settings"].items()
        if _was_used(name, value)
    ]
    if settings:
        details.append(", ".join(settings))
    if record.get("weights_sha256"):
        details.append(f"weights with SHA-256 {record['weights_sha256'][:_HASH_DIGITS]}")
    if details:
        description += f" ({'; '.join(details)})"
    return f"mbfc {record['mbfc_version']}, using {description}"


def _was_used(name: str, value: Any) -> bool:
    if value is None:
        return False
    return name not in _RUN_SETTINGS or (value is not False and value not in ([], ()))


def _scans(count: int) -> str:
    return "1 scan" if count == 1 else f"{count} scans"


def _entry(kind: str, key: str, fields: Mapping[str, str]) -> str:
    lines = [f"  {name} = {{{value}}}," for name, value in fields.items()]
    return "\n".join([f"@{kind}{{{key},", *lines, "}"])
