"""The bundle configs of earlier releases: recognising them, and bringing them up to date."""

import re
from typing import Any

from mbfc.legacy.config_digests import RELEASED_DIGESTS

_TRANSFORMS = "mbfc.transforms."
_ROOT_CALL = re.compile(r"""root\(["'](\w+)""")  # As in $mbfc.bundles.root('ubc').


def is_released_config(digest: str) -> bool:
    """Say whether a config with this digest was shipped before generated copies were marked."""
    return digest in RELEASED_DIGESTS


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """Return an inference config with what today's have: a ``method``, and steps for masks."""
    upgraded = dict(config)
    if "method" not in config:
        root_call = _ROOT_CALL.search(str(config.get("bundle_root")))
        upgraded["method"] = root_call[1] if root_call else None
    if config["format_version"] == 1:
        _add_mask_steps(upgraded)
    return upgraded


def _add_mask_steps(config: dict[str, Any]) -> None:
    """Add the steps with which ``mbfc correct`` takes a mask. Without a mask they do nothing."""
    for part in ("preprocessing", "postprocessing"):
        if isinstance(config.get(part), dict) and "transforms" in config[part]:
            steps = []
            for step in config[part]["transforms"]:
                steps += _steps_in_place_of(step)
            config[part] = config[part] | {"transforms": steps}

    inferer = config.get("inferer")
    if isinstance(inferer, dict) and inferer.get("_target_") == "mbfc.inferers.FlipInferer":
        mask_as_second_channel = {
            "_target_": "ConcatItemsd",
            "keys": ["image", "image_mask"],
            "name": "image",
            "allow_missing_keys": True,
        }
        config["preprocessing"]["transforms"].append(mask_as_second_channel)


def _steps_in_place_of(step: Any) -> list[Any]:
    if not isinstance(step, dict):
        return [step]
    name = step.get("_target_", "").removeprefix(_TRANSFORMS)
    if name == "ReferenceVolumed":
        changes = {"weights_key": "mask"}
        if step.get("mask_key") == "mask":  # Version 1 kept the automatic foreground there.
            changes["mask_key"] = "foreground"
        return [step | changes]
    if name == "ConcatItemsd" and step.get("keys") == ["image", "mask"]:
        return [step | {"keys": ["image", "foreground", "image_mask"], "allow_missing_keys": True}]
    if name == "ResampleToCubed":
        resample_mask = step | {"keys": "image_mask", "allow_missing_keys": True}
        return [step, resample_mask]
    if name == "RestoreFieldd":
        continue_field = {"_target_": f"{_TRANSFORMS}ContinueBeyondMaskd", "keys": step["keys"]}
        return [continue_field, step | {"weights_key": "mask"}]
    return [step]
