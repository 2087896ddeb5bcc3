"""A bundle's folder: its configs and its weights."""

from pathlib import Path
from typing import Any

from mbfc.errors import naming, require
from mbfc.io.text import read_json
from mbfc.legacy.configs import with_masks

FORMAT_VERSION = 2
_PACKAGE = Path(__file__).parents[1]
_HOMES = (_PACKAGE / "_bundles", _PACKAGE.parent / "bundles")  # In a wheel; in a checkout.


def shipped(name: str) -> Path:
    """Return the folder of a bundle that ships with mbfc."""
    found = [home / name for home in _HOMES if (home / name).is_dir()]
    require(found, f"mbfc has no bundle {name!r}. Run mbfc methods for the names.")
    return found[0]


def config_file(folder: Path, name: str = "inference.json") -> Path:
    """Return the config in ``configs``, or its copy at the top if only that one was edited."""
    original, copy = folder / "configs" / name, folder / name
    if not original.is_file() or not copy.is_file():
        return copy if copy.is_file() else original
    unedited = {path.read_bytes() for home in _HOMES for path in home.glob(f"*/configs/{name}")}
    only_copy = original.read_bytes() in unedited and copy.read_bytes() not in unedited
    return copy if only_copy else original


def config_sources(folder: Path) -> list[Path]:
    """Return the paths whose contents decide what a bundle does, apart from its weights."""
    configs, used = folder / "configs", config_file(folder)
    return [configs] * configs.is_dir() + [used] * (used.parent != configs)


def read_config(folder: Path, overlay: str | None = None) -> dict[str, Any]:
    """Return a bundle's inference config in today's format, without importing MONAI."""
    config: dict[str, Any] = {}
    for name in filter(None, ["inference.json", overlay]):
        path = config_file(folder, name)
        require(path.is_file(), f"{folder}: it has no configs/{name}. Give a bundle's folder.")
        config |= read_json(path)
    with naming(config_file(folder)):
        check_version(config.get("format_version"))
    return with_masks(config) if config["format_version"] == 1 else config


def check_version(version: Any) -> None:
    """Refuse a config from a later mbfc."""
    require(
        version in range(1, FORMAT_VERSION + 1),
        f"the config's format_version is {version}, but this mbfc reads 1 to {FORMAT_VERSION}. "
        "Upgrade mbfc, or start from one of its bundles.",
    )


def load_weights(network: Any, path: str) -> None:
    """Load a state dict with ``weights_only=True``. Any key or shape that differs is an error.

    A network that ``model.pt`` has outgrown gets the ``model_v1.pt`` beside it, if there is one.
    """
    from mbfc.backend.state_dicts import load_state, mismatches, read_checkpoint

    file, state = Path(path), read_checkpoint(path)
    earlier = file.with_stem(f"{file.stem}_v1")
    if earlier.is_file() and mismatches(network, state):
        kept = read_checkpoint(earlier)
        state = state if mismatches(network, kept) else kept
    load_state(network, state, file)
