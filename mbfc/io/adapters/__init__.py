"""The kinds of image that callers hold, and how results return to them in the same kind."""

import os
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.backend.arrays import is_tensor
from mbfc.errors import MbfcError, naming, require
from mbfc.io.adapters.arrays import from_array
from mbfc.io.adapters.base import ImageAdapter, weighed_scan_type
from mbfc.io.adapters.images import from_scan, itk_scan, to_itk, to_nibabel
from mbfc.io.discovery import kinds
from mbfc.io.discovery.describe import entries_in
from mbfc.io.discovery.entry import Entry
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.selection import select
from mbfc.io.read_write import read_scan, reading

__all__ = ["ImageAdapter", "open_source", "parts_in"]


def open_source(image: Any, *, channel_first: bool | None = None) -> ImageAdapter:
    """Accept a path, a nibabel, SimpleITK or ITK image, an array or a tensor."""
    library = type(image).__module__.partition(".")[0]
    if isinstance(image, str | os.PathLike):
        return from_scan(read_scan(Path(image)), to_nibabel)
    if isinstance(image, Entry):
        return from_scan(read_scan(image), to_nibabel)
    if isinstance(image, np.ndarray) or is_tensor(image):
        return from_array(image, channel_first)
    if hasattr(image, "dataobj"):
        from mbfc.io.formats import nibabel_formats

        name = image.get_filename()
        unread = name and not image.in_memory
        with naming(name or "the image"), reading(Path(name)) if unread else nullcontext():
            scan = nibabel_formats.from_image(image)
            return from_scan(
                replace(scan, scan_type=weighed_scan_type(scan, scan.scan_type)), to_nibabel
            )
    if library == "SimpleITK":
        from mbfc.io.formats import itk_formats

        return from_scan(itk_formats.from_image(image), lambda d, s, _: itk_formats.to_image(d, s))
    if library.startswith("itk"):
        return from_scan(itk_scan(image), to_itk)
    raise MbfcError(
        f"cannot use a {type(image).__name__} as an image. "
        "Give a path, a nibabel, SimpleITK or ITK image, an array or a tensor."
    )


def parts_in(path: Path) -> tuple[list[Entry], list[str]]:
    """Return the echoes and parts of a path's one acquisition, and a note on each skip."""
    with reading(path):
        groups, skips = select(entries_in(files_read(path) if path.is_dir() else [path]))
        require(
            len(groups) == 1,
            f"it holds {len(groups)} acquisitions to correct, not one. Give a list of images.",
        )
    order = [kinds.Kind.MAGNITUDE, *kinds.COMPONENTS]
    parts = sorted(groups[0], key=lambda e: (e.origin.echo or 1, order.index(e.scan_type.kind)))
    return parts, [f"{entry.source}: skipped: {reason}" for entry, reason in skips]
