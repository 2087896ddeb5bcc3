"""What a config calls in its ``$`` expressions, mostly in its ``initialize`` list."""

import sys
from difflib import get_close_matches
from typing import Any

from mbfc import legacy
from mbfc.bundles.call_stack import Launch, running_id, running_launch, running_workflow
from mbfc.bundles.edits import bundle_folder, file_to_run, follow_edits
from mbfc.bundles.folders import check_version, config_file, shipped
from mbfc.errors import MbfcError, require
from mbfc.io.text import read_json


def root(name: str) -> str:
    """Find the folder of a bundle.

    Args:
        name: A method, as ``mbfc methods`` lists it.

    Returns:
        The folder of the bundle that ships with mbfc. There is one exception, so that a copy of a
        bundle uses its own weights: as the ``bundle_root`` of a running config that has weights
        beside it, this returns that config's folder.

    Example:
        >>> from pathlib import Path
        >>> from mbfc.bundles import root
        >>> Path(root("deepn4"), "configs", "inference.json").is_file()
        True
    """
    workflow = running_workflow()
    if workflow is not None and running_id() == "bundle_root":
        folder = bundle_folder(workflow)
        if any(folder.glob("models/*.pt")):
            return str(folder)
    return str(shipped(name))


def inherit(name: str) -> None:
    """Give the running config every id that it lacks, from its bundle's config of this name.

    An overlay with ``"$mbfc.bundles.inherit('train.json')"`` as the first step of its
    ``initialize`` list also runs on its own.
    """
    workflow = running_workflow()
    require(workflow, "inherit belongs in the initialize list of a config that MONAI runs.")
    parser = workflow.parser
    parent = read_json(config_file(bundle_folder(workflow), name))
    parser.update({key: value for key, value in parent.items() if key not in parser})
    parser.parse(reset=True)


def follow_weights(name: str) -> None:
    """Fit the running config to weights or a training run from mbfc's first release.

    It lays the bundle's ``v1.json`` over the config if the file to be loaded needs that, and
    otherwise does nothing.

    Args:
        name: The bundle's config that is running: ``inference.json`` or ``train.json``.
    """
    workflow = running_workflow()
    if workflow is not None:
        legacy.apply_first_recipe(workflow.parser, bundle_folder(workflow), name)


def check(format_version: int) -> None:
    """Make sure that the running config will do what its user means.

    Every config has ``"$mbfc.bundles.check(@format_version)"`` early in its ``initialize`` list.
    If the config has a twin (in ``configs/``, or at the top of the bundle) and only the twin was
    edited, the run goes on with the twin.

    Raises:
        MbfcError: The config is from a later mbfc; or it and its twin were both edited, and
            differ; or a flag of ``python -m monai.bundle run`` is no id of the config.
    """
    check_version(format_version)
    workflow = running_workflow()
    if workflow is None:
        return
    launch = running_launch()
    if launch is not None and _is_monai_command_line():
        _refuse_unknown_flags(workflow, launch)
    follow_edits(workflow, launch)


def _is_monai_command_line() -> bool:
    """A program that calls MONAI may add ids on purpose. On a command line they are mistakes."""
    main_module = getattr(sys.modules["__main__"], "__spec__", None)
    return getattr(main_module, "name", "") == "monai.bundle.__main__" and sys.argv[1:2] == ["run"]


def _refuse_unknown_flags(workflow: Any, launch: Launch) -> None:
    """MONAI would make a misspelt flag a new id that nothing uses, and end with status 0."""
    from monai.bundle import ConfigParser

    given, *overlays = launch.config_files
    config = ConfigParser.load_config_files([file_to_run(workflow, given), *overlays])
    known_ids = set(config)
    if "inherits" in config:
        known_ids |= set(read_json(config_file(bundle_folder(workflow), config["inherits"])))
    for name in launch.overridden_ids:
        is_nested = "#" in name or "::" in name  # MONAI checks those itself.
        if name in known_ids or is_nested:
            continue
        similar = get_close_matches(name, known_ids, n=1)
        advice = f"Did you mean --{similar[0]}?" if similar else "See the config for its ids."
        raise MbfcError(f"--{name} is not an id of this config. {advice}")


def flag(value: Any) -> bool:
    """Read a switch of a config.

    From a command line ``false`` arrives as text, which Python would take as true.

    Args:
        value: A truth value, 1 or 0, or the text ``true`` or ``false`` in any case.

    Returns:
        The truth value.

    Example:
        >>> from mbfc.bundles import flag
        >>> flag("false"), flag(True)
        (False, True)
    """
    word = str(value).lower()
    require(word in ("true", "false", "1", "0"), f"expected true or false, not {value!r}.")
    return word in ("true", "1")
