"""A bundle's folder: finding it, and reading its configs and its weights."""

from pathlib import Path
from typing import Any

from mbfc import legacy
from mbfc.bundles.copies import digest_of, edited_one, marked_digest
from mbfc.errors import MbfcError, naming, require
from mbfc.io.text import read_json

FORMAT_VERSION = 2  # Of the configs.
_PACKAGE = Path(__file__).parents[1]
_SHIPPED_IN = (_PACKAGE / "_bundles", _PACKAGE.parent / "bundles")  # In a wheel; in a checkout.


def shipped(name: str) -> Path:
    """Return the folder of a bundle that ships with mbfc."""
    for parent in _SHIPPED_IN:
        if (parent / name).is_dir():
            return parent / name
    raise MbfcError(f"mbfc has no bundle {name!r}. Run mbfc methods for the names.")


def config_file(folder: Path, name: str = "inference.json") -> Path:
    """Return a config in ``configs/``, or its copy at the top if that alone exists or was edited.

    Raises:
        MbfcError: Both files were edited, and they differ.
    """
    original = folder / "configs" / name
    copy = folder / name
    if not copy.is_file():
        return original
    if not original.is_file():
        return copy
    return edited_one(original, copy, was_shipped=lambda digest: _was_shipped(name, digest))


def _was_shipped(name: str, digest: str) -> bool:
    """Say whether this release or an earlier one has a config of this name and digest."""
    for parent in _SHIPPED_IN:
        for original in parent.glob(f"*/configs/{name}"):
            copy = original.parents[1] / name
            # In a checkout the original may itself be edited, but the mark tells what it was.
            if copy.is_file():
                shipped_digest = marked_digest(read_json(copy))
            else:
                shipped_digest = digest_of(read_json(original))
            if digest == shipped_digest:
                return True
    return legacy.is_released_config(digest)


def config_sources(folder: Path) -> list[Path]:
    """Return the paths whose contents decide what a bundle does, apart from its weights."""
    configs = folder / "configs"
    sources = [configs] if configs.is_dir() else []
    in_use = config_file(folder)
    if in_use.parent != configs:
        sources.append(in_use)
    return sources


def read_config(folder: Path, overlay: str | None = None) -> dict[str, Any]:
    """Return a bundle's inference config in today's format, without importing MONAI.

    Args:
        folder: The bundle.
        overlay: The name of a second config, whose ids replace those of ``inference.json``.
    """
    path = _existing_config(folder, "inference.json")
    config = read_json(path)
    if overlay is not None:
        config |= read_json(_existing_config(folder, overlay))
    with naming(path):
        check_version(config.get("format_version"))
    if config["format_version"] == FORMAT_VERSION and "method" in config:
        return config
    return legacy.upgraded_config(config)


def _existing_config(folder: Path, name: str) -> Path:
    path = config_file(folder, name)
    require(path.is_file(), f"{folder}: it has no configs/{name}. Give a bundle's folder.")
    return path


def check_version(version: Any) -> None:
    """Refuse a config from a later mbfc."""
    require(
        version in range(1, FORMAT_VERSION + 1),
        f"the config's format_version is {version}, but this mbfc reads 1 to {FORMAT_VERSION}. "
        "Upgrade mbfc, or start from one of its bundles.",
    )


def load_weights(network: Any, path: str) -> None:
    """Load a file of weights into a network, without running any code in the file.

    Args:
        network: A torch module. It is changed in place.
        path: A plain state dict, such as a bundle's ``model.pt``. If that does not fit the network
            but a ``model_v1.pt`` beside it does, as for a config of the first release, that file
            is loaded.

    Raises:
        MbfcError: A tensor is missing, is not in the network, or has another shape.

    Example:
        >>> import torch
        >>> from mbfc.bundles import load_weights
        >>> torch.save({"weight": torch.tensor([[3.0]])}, "model.pt")
        >>> network = torch.nn.Linear(1, 1, bias=False)
        >>> load_weights(network, "model.pt")
        >>> network.weight.item()
        3.0
    """
    from mbfc.backend.state_dicts import load_state, mismatches, read_checkpoint

    state = read_checkpoint(path)
    if mismatches(network, state):
        state = legacy.first_weights_for(network, Path(path)) or state
    load_state(network, state, Path(path))
