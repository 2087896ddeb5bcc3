"""One self-contained page on which to check a study by eye."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from mbfc import __version__
from mbfc.cohort.jobs import Outcome
from mbfc.cohort.qc.quality import STATES, Verdict, judge


def is_report(path: Path) -> bool:
    """Say whether mbfc wrote this page, and so may replace it."""
    with path.open("rb") as stream:
        return b'<meta name="generator" content="mbfc' in stream.read(500)


def _urgency(verdict: Verdict) -> tuple[int, float, str]:
    distance = abs(verdict.distance or 0) * (verdict.state == "outlier")
    return STATES.index(verdict.state), -distance, verdict.outcome.name


def render(outcomes: Sequence[Outcome], method: str) -> str:
    """Return the page, with failures first, then outliers, then warnings, and skips last."""
    verdicts = sorted(judge(outcomes), key=_urgency)
    rows, cards = [], []
    for index, verdict in enumerate(verdicts):
        state, outcome, notes = verdict.state, verdict.outcome, list(map(escape, verdict.notes))
        name, badge = escape(outcome.name), f'<span class="{state}">{state}</span>'
        strength = f"{outcome.strength:.1%}" if outcome.has_field else ""
        link = f'<a href="#scan{index}">{name}</a>' if outcome.preview else name
        rows.append(
            f'<tr><td>{link}</td><td data-number="{STATES.index(state)}">{badge}</td>'
            f'<td data-number="{outcome.strength:.5f}">{strength}</td>'
            f"<td>{'<br>'.join(notes)}</td></tr>"
        )
        if outcome.preview:
            cards.append(_card(index, f"{name} {badge}", outcome, notes))
    states = [verdict.state for verdict in verdicts]
    counts = (f"{states.count(s)} {s}" for s in STATES if s != "missing" or s in states)
    page = Template(files("mbfc.cohort.qc").joinpath("report.html").read_text(encoding="utf-8"))
    return page.substitute(
        version=__version__,
        summary=f"{len(verdicts)} scans, method {escape(method)}: {', '.join(counts)}.",
        rows="\n".join(rows),
        cards="\n".join(cards),
    )


def _card(index: int, title: str, outcome: Outcome, notes: list[str]) -> str:
    preview = outcome.preview
    top = max(1, *(max(counts) for counts in preview.histograms))
    lines = "".join(
        f'<polyline class="{name}" points="'
        + " ".join(f"{5 * x},{round(118 - 114 * n / top)}" for x, n in enumerate(counts))
        + '"/>'
        for name, counts in zip(("before", "after"), preview.histograms, strict=True)
    )
    return (
        f'<section id="scan{index}"><h2>{title}</h2><figure><figcaption><b>Before</b><b>Field</b>'
        f'<b>After</b></figcaption><img loading="lazy" width="{preview.width}" '
        f'height="{preview.height}" alt="Before, field and after" '
        f'src="data:image/jpeg;base64,{b64encode(preview.jpeg).decode()}"></figure>'
        f"<div><p>{preview.geometry}</p><p>Field strength <b>{outcome.strength:.1%}</b>. "
        f"Colours run from {1 / preview.reach:.2f} (blue) to {preview.reach:.2f} (red).</p>"
        f'<svg viewBox="0 0 315 120" role="img" aria-label="Histograms">{lines}</svg>'
        '<p>Intensities <b class="before">before</b> and <b class="after">after</b></p>'
        f"{''.join(f'<p><em>{note}</em></p>' for note in notes)}"
        '<a href="#table">Back to the table</a></div></section>'
    )
