# The quick checks of .ci/run. They use the tools of the active environment, so the versions match.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types: [python]
      - id: sync-bundles
        name: regenerate the copies of the bundles' configs
        entry: python scripts/sync_bundles.py
        language: system
        files: ^bundles/
        pass_filenames: false
