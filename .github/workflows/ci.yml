# This workflow has not yet run on GitHub. It only calls .ci/run, which has run on Debian.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    # Debian, because .ci/run installs chromium with apt, and Ubuntu has it only as a snap.
    container:
      image: python:3.11-bookworm
      options: --init --shm-size=2g
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Install the CPU build of torch, which is gigabytes smaller
        run: |
          python -m venv .venv
          .venv/bin/pip install torch==2.13.0 --index-url https://download.pytorch.org/whl/cpu
      - name: Run the tests, ruff, mypy and the site's build
        run: .ci/run
