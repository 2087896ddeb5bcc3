"""Reading the sidecars of format 1, which mbfc 0.1.0 wrote."""

from typing import Any

# Format 1 left these settings out when they had their defaults. Format 2 states every setting.
_UNSTATED_SETTINGS: dict[str, dict[str, Any]] = {
    "pairfit": {"stiffness": 1.0, "slice_gains": False},
    "ubc": {"step_rate": 2e-5, "contrast": "t1w"},
    "implicit": {"training": "implicit"},
}


def upgraded_sidecar(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record of format 1 as one of format 2. The file stays as it is."""
    unstated = _UNSTATED_SETTINGS.get(str(record.get("method")), {})
    return record | {"format_version": 2, "settings": unstated | record["settings"]}
