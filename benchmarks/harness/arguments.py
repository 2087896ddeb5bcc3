"""The command-line arguments that the commands share."""

import argparse
from pathlib import Path


def parser_for(description: str, *, cache: bool = False) -> argparse.ArgumentParser:
    """Return a parser that takes the data folder, and perhaps the folder of cached scores."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the data folder; see docs/benchmarks.md")
    if cache:
        parser.add_argument(
            "--cache",
            type=Path,
            default=Path("runs/scores"),
            help="keeps scores, so that a run can resume; delete it after changing code",
        )
    return parser
