"""Commands that measure mbfc, each run as ``python -m benchmarks.NAME``. See docs/benchmarks.md."""
