"""Weights and training runs from a bundle's first recipe, which its ``v1.json`` describes."""

from pathlib import Path
from typing import Any

import torch
from monai.bundle import ConfigParser

from mbfc.backend.state_dicts import mismatches, read_checkpoint
from mbfc.io.text import read_json


def first_recipe(
    folder: Path, base: dict[str, Any], config: dict[str, Any], stored: Path
) -> dict[str, Any]:
    """Return the ids to lay over ``config`` if ``stored`` needs the first recipe, or else none.

    Args:
        folder: The bundle.
        base: The config as it is in the bundle. Where ``config`` departs from it, that stands.
        config: The config with the user's overlays and flags.
        stored: Weights, or a run's ``checkpoint.pt``.
    """
    overlay = folder / "configs" / "v1.json"
    plain = all(isinstance(ids.get("network_def"), dict) for ids in (base, config))
    if not (plain and overlay.is_file() and stored.is_file()):
        return {}
    recipe, state = read_json(overlay), read_checkpoint(stored)
    first = _merged(base, config, recipe)
    # The user's own sizes of the first network, with weights under the first format's names.
    own = all(
        config["network_def"].get(key) == value
        for key, value in recipe["network_def"].items()
        if value != base["network_def"].get(key)
    ) and not any(".conv." in key for key in state.get("network", state))
    suits = _suits(first, state) and (own or not _suits(config, state))
    return {key: value for key, value in first.items() if value != config[key]} if suits else {}


def _merged(base: Any, config: Any, overlay: Any) -> Any:
    parts = base, config, overlay
    if all(isinstance(p, dict) for p in parts) and len({p.get("_target_") for p in parts}) == 1:
        shared = overlay.keys() & config.keys()
        return config | {key: _merged(base.get(key), config[key], overlay[key]) for key in shared}
    return overlay if config == base else config


def _suits(config: dict[str, Any], state: dict[str, Any]) -> bool:
    with torch.random.fork_rng(devices=[]):
        network = ConfigParser(config).get_parsed_content("network_def")
    if "optimizer" not in state or "optimizer" not in config:
        return not mismatches(network, state)
    from mbfc.training.soap import SOAP

    soap = config["optimizer"].get("_target_", "").endswith("SOAP")
    return soap == SOAP.wrote(state["optimizer"]) and not mismatches(network, state["network"])
