"""Writing tables into the manual. A page marks the place of each with two comments:

<!-- NAME -->
<!-- end of NAME -->
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[2]


def markdown_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table, which ends with a line break."""
    lines = [heading, ["---"] * len(heading), *rows]
    return "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)


def format_ratio(ratio: float) -> str:
    """Print a ratio of two times, with no more digits than such timings deserve."""
    return f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}"


def model_card(method: str) -> str:
    """Return the path of a method's model card, from the top of the repository."""
    return f"bundles/{method}/docs/README.md"


def write_table(page: str, name: str, table: str) -> None:
    """Replace what lies between the markers of that name, in a page such as ``docs/speed.md``."""
    path = ROOT / page
    old_text = path.read_text("utf-8")
    before, start, rest = old_text.partition(f"<!-- {name} -->\n")
    _, end, after = rest.partition(f"<!-- end of {name} -->")
    if not end:
        raise SystemExit(f"{page}: add the lines <!-- {name} --> and <!-- end of {name} -->.")
    new_text = before + start + table + end + after
    if new_text != old_text:
        path.write_text(new_text, "utf-8")
        print(f"Updated the table {name!r} in {page}:\n{table}")


def published_row(page: str, first_cells: Sequence[str]) -> list[str]:
    """Return the cells of the row in a page's tables that begins with these."""
    for line in (ROOT / page).read_text("utf-8").splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if cells[: len(first_cells)] == list(first_cells):
            return cells
    raise SystemExit(f"{page}: it has no row that begins {', '.join(first_cells)}. Measure that.")
