"""One self-contained page on which to check a study by eye.

This module writes the study as data into ``page.html``. The scripts beside that draw it.
"""

import json
from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from mbfc import __version__
from mbfc.cohort.qc.flags import LIMITS
from mbfc.cohort.qc.pictures import FIELD_RED, Pictures
from mbfc.cohort.qc.planes import FIELD_COLOURS
from mbfc.cohort.qc.report.methods import bibtex, methods_paragraph
from mbfc.cohort.qc.table import cell_text
from mbfc.cohort.qc.verdicts import STATES, Verdict

_SCRIPTS = ("study.js", "ratings.js", "plots.js", "table.js", "viewer.js", "start.js")
# Each column of numbers: its title, and its definition.
_MEASURES = {
    "field_strength": ("Field strength", "The s.d. of the log field in the foreground."),
    "shading_before": ("Shading before", "The s.d. of the shading that slopes in tissues show."),
    "shading_after": ("Shading after", "The same in the result. Anatomy alone gives a little."),
    "roughness": ("Roughness", "The s.d. of what a cubic polynomial leaves of the log field."),
    "slice_step": ("Slice step", "The largest step in brightness between the scan's slices."),
    "slice_step_after": ("Step after", "The same in the result."),
    "clipping": ("Clipping", "The share of the foreground at the scan's highest value."),
    "noise": ("Noise", "The s.d. of the noise, over the mean signal."),
    "dropout": ("Dropout", "The signal lost in the deepest local dip. It errs on the low side."),
}


def is_report(path: Path) -> bool:
    """Say whether mbfc wrote this page, and so may replace it."""
    with path.open("rb") as stream:
        return b'<meta name="generator" content="mbfc' in stream.read(500)


def write_report(verdicts: Sequence[Verdict], path: Path, *, method: str) -> None:
    """Write the page, with the most urgent scans first.

    ``method`` is named if no scan was corrected.
    """
    verdicts = sorted(verdicts, key=_urgency)
    page = Template(_resource("page.html")).substitute(
        version=__version__,
        style=_resource("page.css"),
        summary=escape(_summary(verdicts, method)),
        methods=escape(methods_paragraph(verdicts)),
        bibtex=escape(bibtex(verdicts)),
        study=_script_safe_json(_study(verdicts)),
        scripts="\n".join(_resource(name) for name in _SCRIPTS),
    )
    with path.open("w", encoding="utf-8", errors="replace", newline="") as stream:
        stream.write(page)
        # The pictures come last, as text that the browser decodes only when a scan is opened.
        for index, verdict in enumerate(verdicts):
            if verdict.outcome.has_field:
                stream.write(_picture_block(index, verdict.outcome.inspection.pictures))
        stream.write("</body>\n</html>\n")


def _resource(name: str) -> str:
    return files(__name__).joinpath(name).read_text(encoding="utf-8")


def _urgency(verdict: Verdict) -> tuple[int, int, str]:
    """Order by state, except that a scan with a flag comes before the outliers that have none."""
    state = "outlier" if verdict.flags else verdict.state
    return STATES.index(state), -len(verdict.flags), verdict.outcome.name


def _summary(verdicts: Sequence[Verdict], method: str) -> str:
    methods = sorted({verdict.outcome.method for verdict in verdicts if verdict.outcome.method})
    states = [verdict.state for verdict in verdicts]
    counts = [f"{states.count(state)} {state}" for state in STATES if state in states]
    scans = "1 scan" if len(verdicts) == 1 else f"{len(verdicts)} scans"
    return f"{scans}, method {', '.join(methods) or method}: {', '.join(counts)}."


def _study(verdicts: Sequence[Verdict]) -> dict[str, Any]:
    """Return all that the scripts need, but the pictures."""
    return {
        "states": STATES,
        "measures": [
            {"name": name, "title": title, "definition": definition, "limit": LIMITS.get(name)}
            for name, (title, definition) in _MEASURES.items()
        ],
        "fieldColours": FIELD_COLOURS,
        "fieldRed": FIELD_RED,
        "scans": [_scan(verdict) for verdict in verdicts],
    }


def _scan(verdict: Verdict) -> dict[str, Any]:
    outcome = verdict.outcome
    scan = {
        "name": outcome.name,
        "state": verdict.state,
        "group": verdict.group,
        "flags": [flag.name for flag in verdict.flags],
        "unchanged": verdict.unchanged,
        "notes": verdict.notes,
        "values": verdict.values,
        "ratingKey": _rating_key(verdict),
        "exportCells": [cell_text(outcome.source), cell_text(outcome.output)],
    }
    if outcome.has_field:
        inspection = outcome.inspection
        scan["geometry"] = _geometry(inspection.shape, inspection.voxel_mm)
        scan["histograms"] = inspection.pictures.histograms
    return scan


def _rating_key(verdict: Verdict) -> str:
    """Name a result by its content, so that its rating outlives the page and no other gets it."""
    outcome = verdict.outcome
    if outcome.has_field:
        parts = [outcome.name, outcome.record["outputs"]["corrected"]["sha256"]]
    else:
        parts = [outcome.source, *verdict.notes]
    return sha256(json.dumps(parts).encode()).hexdigest()[:20]


def _geometry(shape: Sequence[int], voxel_mm: Sequence[float]) -> str:
    voxels = " x ".join(str(length) for length in shape) + " voxels"
    if not voxel_mm:
        return voxels
    return f"{voxels} of {' x '.join(f'{size:.3g}' for size in voxel_mm)} mm"


def _script_safe_json(content: Any) -> str:
    """Return JSON in which no name can close the element that holds it."""
    return json.dumps(content, separators=(",", ":")).replace("<", r"\u003c")


def _picture_block(index: int, pictures: Pictures) -> str:
    addresses = {
        name: "data:image/webp;base64," + b64encode(content).decode()
        for name, content in pictures.files.items()
    }
    # Chromium reads plain text twice as fast as a script's. Base64 holds nothing that is markup.
    return f'<p hidden id="pictures-{index}">{json.dumps(addresses)}</p>\n'
