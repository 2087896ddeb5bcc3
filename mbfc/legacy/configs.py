"""Inference configs of format version 1, whose steps know nothing of masks."""

from typing import Any

_STEP = "mbfc.transforms."


def with_masks(config: dict[str, Any]) -> dict[str, Any]:
    """Add the steps with which ``mbfc correct`` takes a mask. Without a mask they do nothing."""
    upgraded = dict(config)
    for part in ("preprocessing", "postprocessing"):
        if isinstance(config.get(part), dict) and "transforms" in config[part]:
            steps = [new for step in config[part]["transforms"] for new in _upgraded(step)]
            upgraded[part] = config[part] | {"transforms": steps}
    inferer = config.get("inferer")
    if isinstance(inferer, dict) and inferer.get("_target_") == "mbfc.inferers.FlipInferer":
        join = {"_target_": "ConcatItemsd", "keys": ["image", "image_mask"], "name": "image"}
        upgraded["preprocessing"]["transforms"].append(join | {"allow_missing_keys": True})
    return upgraded


def _upgraded(step: Any) -> list[Any]:
    name = step.get("_target_", "").removeprefix(_STEP) if isinstance(step, dict) else ""
    if name == "ReferenceVolumed":
        moved = {"mask_key": "foreground"} if step.get("mask_key") == "mask" else {}
        return [step | moved | {"weights_key": "mask"}]
    if name == "ConcatItemsd" and step.get("keys") == ["image", "mask"]:
        return [step | {"keys": ["image", "foreground", "image_mask"], "allow_missing_keys": True}]
    if name == "ResampleToCubed":
        return [step, step | {"keys": "image_mask", "allow_missing_keys": True}]
    if name == "RestoreFieldd":
        beyond = {"_target_": f"{_STEP}ContinueBeyondMaskd", "keys": step["keys"]}
        return [beyond, step | {"weights_key": "mask"}]
    return [step]
