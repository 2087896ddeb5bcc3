"""A caller's image, and what is known of its kind of scan."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mbfc.backend.arrays import Array
from mbfc.io.discovery import kinds
from mbfc.io.discovery.single_input import scan_type_of
from mbfc.io.scan import Scan


@dataclass(frozen=True)
class ImageAdapter:
    """A caller's image.

    Attributes:
        scan: Its voxels and geometry.
        series: The voxels as ``(I, J, K, volumes)``. A tensor keeps its device and gradients.
        wrap: Takes such values, and whether it is a single map in place of the whole series, to
            the caller's kind.
    """

    scan: Scan
    series: Array
    wrap: Callable[[Array, bool], Any]


def weighed_scan_type(scan: Scan, stated: kinds.ScanType) -> kinds.ScanType:
    """Weigh what an image in memory states with what is known of the file that it came from."""
    on_disk = [scan_type_of(scan.path)] if scan.path and scan.path.name else []
    scan_type = kinds.strongest([stated, *on_disk])
    # A magnitude that was computed from its parts keeps the file name of one of them.
    computed = scan_type.kind in kinds.COMPONENTS and not (scan.data < 0).any()
    return kinds.ScanType() if computed else scan_type
