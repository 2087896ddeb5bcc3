"""Weights and training runs that come from a bundle's first recipe.

Where a network has changed size since the first release, its bundle keeps the first weights as
``models/model_v1.pt``, and their sizes and optimiser as the overlay ``configs/v1.json``.
"""

from pathlib import Path
from typing import Any

import torch
from monai.bundle import ConfigParser
from torch import nn

from mbfc.backend.state_dicts import mismatches, read_checkpoint
from mbfc.bundles.folders import config_file
from mbfc.io.text import read_json


def first_weights_for(network: nn.Module, path: Path) -> dict[str, Any] | None:
    """Return the ``model_v1.pt`` beside a ``model.pt``, if it is there and fits the network."""
    first_path = path.with_stem(f"{path.stem}_v1")
    if not first_path.is_file():
        return None
    state = read_checkpoint(first_path)
    return None if mismatches(network, state) else state


def apply_first_recipe(parser: ConfigParser, folder: Path, name: str) -> None:
    """Lay ``v1.json`` over a running config, if the weights or the run that it loads need that.

    Args:
        parser: The parser of the running config. It is changed in place.
        folder: The folder that the config was read from.
        name: The file of the bundle that it runs: ``inference.json`` or ``train.json``.
    """
    if not config_file(folder, name).is_file():  # The config was copied without its bundle.
        folder = Path(str(parser.get_parsed_content("bundle_root")))
    base_file = config_file(folder, name)
    if not base_file.is_file():
        return
    overrides = first_recipe_overrides(
        folder, base=read_json(base_file), config=parser.get(), stored=_file_to_load(parser)
    )
    if overrides:
        parser.update(overrides)
        parser.parse(reset=True)


def _file_to_load(parser: ConfigParser) -> Path:
    """Return the checkpoint of the run that will be resumed, or else the config's weights."""
    run_checkpoint = Path(str(parser.get_parsed_content("output_dir")), "checkpoint.pt")
    resumes = "optimizer" in parser and run_checkpoint.is_file()
    if resumes or "checkpoint" not in parser:
        return run_checkpoint
    return Path(str(parser.get_parsed_content("checkpoint")))


def first_recipe_overrides(
    folder: Path, *, base: dict[str, Any], config: dict[str, Any], stored: Path
) -> dict[str, Any]:
    """Return the ids to lay over ``config`` if ``stored`` needs the first recipe, or else none.

    Args:
        folder: The bundle.
        base: The config as it is in the bundle.
        config: The config with the user's overlays and flags. Those win over the recipe.
        stored: A file of weights, or a run's ``checkpoint.pt``.
    """
    recipe_file = folder / "configs" / "v1.json"
    if not (recipe_file.is_file() and stored.is_file()):
        return {}
    if not all(isinstance(ids.get("network_def"), dict) for ids in (base, config)):
        return {}  # The network is an expression, whose sizes cannot be changed.

    recipe = read_json(recipe_file)
    state = read_checkpoint(stored)
    first_config = _overlaid(base, config, recipe)
    if not _fits(first_config, state):
        return {}
    # Weights that fit the user's config as it is need no recipe, unless that config is an overlay
    # from the first release: it gives the network's sizes, but counts on the first grid.
    first_overlay = _has_first_layout(base, config, recipe) and _has_old_names(state)
    if not first_overlay and _fits(config, state):
        return {}
    return {key: value for key, value in first_config.items() if value != config[key]}


def _overlaid(base: Any, config: Any, overlay: Any) -> Any:
    """Return ``config`` with the overlay's values wherever the user has not changed ``base``."""
    versions = (base, config, overlay)
    all_dictionaries = all(isinstance(version, dict) for version in versions)
    if all_dictionaries and len({version.get("_target_") for version in versions}) == 1:
        merged = dict(config)
        for key in overlay.keys() & config.keys():
            merged[key] = _overlaid(base.get(key), config[key], overlay[key])
        return merged
    return overlay if config == base else config


def _has_first_layout(base: dict[str, Any], config: dict[str, Any], recipe: dict[str, Any]) -> bool:
    """Say whether the config's network has each argument in which the first differs from ours."""
    for argument, first_value in recipe["network_def"].items():
        has_changed = first_value != base["network_def"].get(argument)
        if has_changed and config["network_def"].get(argument) != first_value:
            return False
    return True


def _has_old_names(state: dict[str, Any]) -> bool:
    weights = state.get("network", state)
    return not any(".conv." in name for name in weights)


def _fits(config: dict[str, Any], state: dict[str, Any]) -> bool:
    """Say whether the config's network can load the state, and its optimiser too if it has one."""
    with torch.random.fork_rng(devices=[]):  # Building a network must not move the caller's seed.
        network = ConfigParser(config).get_parsed_content("network_def")
    if "optimizer" not in state or "optimizer" not in config:
        return not mismatches(network, state)
    from mbfc.training.soap import SOAP

    config_uses_soap = config["optimizer"].get("_target_", "").endswith("SOAP")
    same_optimizer = config_uses_soap == SOAP.wrote(state["optimizer"])
    return same_optimizer and not mismatches(network, state["network"])
