"""``python -m mbfc``."""

from mbfc.cli import run

if __name__ == "__main__":
    run()
