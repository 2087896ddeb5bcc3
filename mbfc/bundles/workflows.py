"""What a config needs to know of the MONAI workflow that runs it.

MONAI tells a config neither where it lies nor which workflow it is in. Both are on the call stack.
"""

import inspect
import sys
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from mbfc.bundles.folders import check_version, config_file, shipped
from mbfc.errors import require
from mbfc.io.text import read_json

_MONAI_ARGUMENTS = {
    *("config_file", "meta_file", "logging_file", "args_file", "tracking"),
    *("run_id", "init_id", "final_id"),
}


def _caller(kind: str) -> Any:
    """Return the nearest caller that is an instance of this class of ``monai.bundle``."""
    wanted = getattr(sys.modules.get("monai.bundle"), kind, ())
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), wanted):
        frame = frame.f_back
    return frame and frame.f_locals["self"]


def _folder_of(workflow: Any) -> Path:
    folder = Path(workflow.config_root_path).absolute()
    return folder.parent if folder.name == "configs" else folder


def root(name: str) -> str:
    """Return the folder of a bundle that ships with mbfc.

    As the ``bundle_root`` of a running config that has weights beside it, return that config's
    own bundle. So a copy uses its own weights.
    """
    expression, workflow = _caller("ConfigExpression"), _caller("ConfigWorkflow")
    if expression and workflow and expression.get_id() == "bundle_root":
        own = _folder_of(workflow)
        if any(own.glob("models/*.pt")):
            return str(own)
    return str(shipped(name))


def inherit(name: str) -> None:
    """Give the running config every id that it lacks, from its bundle's config of this name.

    With this as its first step, an overlay also runs on its own.
    """
    workflow = _caller("ConfigWorkflow")
    require(workflow, "inherit belongs in the initialize list of a config that MONAI runs.")
    parser = workflow.parser
    base = read_json(config_file(_folder_of(workflow), name))
    parser.update({key: value for key, value in base.items() if key not in parser})
    parser.parse(reset=True)


def follow_weights(name: str) -> None:
    """Lay the bundle's ``v1.json`` over the running config, if its weights or its run need that.

    ``name`` is the bundle's config that is running.
    """
    from mbfc.legacy.recipes import first_recipe

    if not (workflow := _caller("ConfigWorkflow")):
        return
    parser, folder = workflow.parser, _folder_of(workflow)
    if not config_file(folder, name).is_file():  # A config that was copied by itself.
        folder = Path(str(parser.get_parsed_content("bundle_root")))
    stored = Path(str(parser.get_parsed_content("output_dir")), "checkpoint.pt")
    if "checkpoint" in parser and not ("optimizer" in parser and stored.is_file()):
        stored = Path(str(parser.get_parsed_content("checkpoint")))
    if config_file(folder, name).is_file():
        base = read_json(config_file(folder, name))
        if ids := first_recipe(folder, base, parser.get(), stored):
            parser.update(ids)
            parser.parse(reset=True)


def check(format_version: int) -> None:
    """Refuse a config from a later mbfc, and an override that MONAI would silently not use."""
    check_version(format_version)
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    if getattr(spec, "name", "") != "monai.bundle.__main__" or sys.argv[1:2] != ["run"]:
        return
    from fire.parser import DefaultParseValue
    from monai.bundle import ConfigParser

    words = [
        part
        for word in sys.argv[2:]
        for part in (word.split("=", 1) if word[:2] == "--" else [word])
    ]
    given = {
        word[2:].replace("-", "_"): following
        for word, following in zip(words, [*words[1:], ""], strict=True)
        if word.startswith("--")
    }
    if "config_file" not in given:
        return
    config = ConfigParser.load_config_files(DefaultParseValue(given["config_file"]))
    known = {*config, *_MONAI_ARGUMENTS}
    if "inherits" in config:
        known |= set(
            read_json(config_file(_folder_of(_caller("ConfigWorkflow")), config["inherits"]))
        )
    for name in given:
        close = get_close_matches(name, known, 1)
        require(
            name in known or "#" in name or "::" in name,  # MONAI checks nested ids itself.
            f"--{name} is not an id of this config. "
            + (f"Did you mean --{close[0]}?" if close else "See the config for its ids."),
        )


def flag(value: Any) -> bool:
    """Read a switch. From a command line, ``false`` arrives as text, which Python takes as true."""
    word = str(value).lower()
    require(word in ("true", "false", "1", "0"), f"expected true or false, not {value!r}.")
    return word in ("true", "1")
