"""Making an edit take effect when MONAI was given the other one of a config and its copy."""

import logging
from pathlib import Path
from typing import Any

from mbfc.bundles.call_stack import Launch
from mbfc.bundles.copies import digest_of
from mbfc.bundles.folders import config_file
from mbfc.errors import require
from mbfc.io.text import read_json

COPIED_CONFIGS = ("inference.json", "train.json")


def bundle_folder(workflow: Any) -> Path:
    """Return the bundle that holds a workflow's config, at its top or in ``configs/``."""
    folder = Path(workflow.config_root_path).absolute()
    return folder.parent if folder.name == "configs" else folder


def file_to_run(workflow: Any, given: Path) -> Path:
    """Return the config that a workflow was given, or its twin if only that one was edited."""
    if given.name not in COPIED_CONFIGS:
        return given
    edited = config_file(bundle_folder(workflow), given.name)
    if digest_of(read_json(edited)) == digest_of(read_json(given)):
        return given
    return edited


def follow_edits(workflow: Any, launch: Launch | None) -> None:
    """Make a workflow run as if it had been given the edited file. Overlays and flags still win."""
    from monai.bundle import ConfigParser

    launch = launch or _inferred_launch(workflow)
    if launch is None:
        return
    given, *overlays = launch.config_files
    edited = file_to_run(workflow, given)
    if edited == given:
        return

    parser = workflow.parser
    overrides = _differences(ConfigParser.load_config_files([given, *overlays]), parser.get())
    for config_id in launch.overridden_ids:  # A flag counts even if it repeats the old value.
        overrides[config_id] = parser[config_id]
    edited_parser = ConfigParser(ConfigParser.load_config_files([edited, *overlays]))
    edited_parser.update(overrides)
    require(  # MONAI is already part of the way through that list.
        edited_parser.get(workflow.init_id) == parser.get(workflow.init_id),
        f"{edited} was edited in its {workflow.init_id} steps, and {given} was not. "
        "Give the edited file as --config_file.",
    )
    parser.set(edited_parser.get())
    parser.parse(reset=True)
    logging.getLogger("mbfc.bundles").warning("Running the edited %s in place of %s", edited, given)


def _inferred_launch(workflow: Any) -> Launch | None:
    """Tell by its ids which file a workflow runs. A ``ConfigWorkflow`` keeps only the folder."""
    for name in COPIED_CONFIGS:
        path = Path(workflow.config_root_path, name)
        if path.is_file() and all(config_id in workflow.parser for config_id in read_json(path)):
            return Launch([path], overridden_ids=[])
    return None


def _differences(before: Any, after: Any, config_id: str = "") -> dict[str, Any]:
    """Return the overrides that turn one config into another, under ids as deep as they can be."""
    if before == after:
        return {}
    if isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        before, after = dict(enumerate(before)), dict(enumerate(after))
    if not (isinstance(before, dict) and isinstance(after, dict) and before.keys() <= after.keys()):
        return {config_id: after}
    overrides: dict[str, Any] = {}
    for key, value in after.items():
        inner_id = f"{config_id}::{key}" if config_id else str(key)
        if key in before:
            overrides |= _differences(before[key], value, inner_id)
        else:
            overrides[inner_id] = value
    return overrides
