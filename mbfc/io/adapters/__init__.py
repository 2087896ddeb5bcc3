"""The kinds of image that callers hold, and how results return to them in the same kind."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.backend.arrays import is_tensor
from mbfc.errors import MbfcError, require
from mbfc.io.adapters.arrays import from_array
from mbfc.io.adapters.base import ImageAdapter
from mbfc.io.adapters.images import from_file, from_itk, from_nibabel, from_simpleitk
from mbfc.io.discovery.describe import entries_in
from mbfc.io.discovery.entry import Entry
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.kinds import COMPONENTS, Kind
from mbfc.io.discovery.selection import select
from mbfc.io.read_write import reading

__all__ = ["ImageAdapter", "open_source", "parts_in"]

_ORDER_OF_PARTS = [Kind.MAGNITUDE, *COMPONENTS]


def open_source(image: Any, *, channel_first: bool | None = None) -> ImageAdapter:
    """Accept a path, a nibabel, SimpleITK or ITK image, an array or a tensor.

    Args:
        image: Any of those. Results for a path are nibabel images.
        channel_first: The first axis of an array or tensor holds volumes, not space. By default
            its shape and metadata decide.
    """
    if isinstance(image, Entry):
        return from_file(image)
    if isinstance(image, str | os.PathLike):
        return from_file(Path(image))
    if isinstance(image, np.ndarray) or is_tensor(image):
        return from_array(image, channel_first=channel_first)
    # The libraries are recognised without importing them, which is slow.
    if hasattr(image, "dataobj"):
        return from_nibabel(image)
    library, _, _ = type(image).__module__.partition(".")
    if library == "SimpleITK":
        return from_simpleitk(image)
    if library.startswith("itk"):
        return from_itk(image)
    raise MbfcError(
        f"cannot use a {type(image).__name__} as an image. "
        "Give a path, a nibabel, SimpleITK or ITK image, an array or a tensor."
    )


def parts_in(path: Path) -> tuple[list[Entry], list[str]]:
    """Return the echoes and parts of a path's one acquisition, and a note on each skipped scan."""
    with reading(path):
        files = files_read(path) if path.is_dir() else [path]
        acquisitions, skips = select(entries_in(files))
        require(
            len(acquisitions) == 1,
            f"it holds {len(acquisitions)} acquisitions to correct, not one. "
            "Give a list of images.",
        )
    parts = sorted(acquisitions[0], key=_echo_and_part)
    return parts, [f"{entry.source}: skipped: {reason}" for entry, reason in skips]


def _echo_and_part(entry: Entry) -> tuple[float, int]:
    return entry.origin.echo or 1, _ORDER_OF_PARTS.index(entry.scan_type.kind)
