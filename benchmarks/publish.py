"""Rewrite the tables and the figure from ``benchmarks/published``, without measuring anything."""

from benchmarks.harness.published import Published
from benchmarks.harness.tables import draw_comparison, write_all_tables


def main() -> None:
    """Run the command."""
    published = Published.load()
    write_all_tables(published)
    draw_comparison(published)


if __name__ == "__main__":
    main()
