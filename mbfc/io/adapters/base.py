"""A caller's image, and what is known of its kind of scan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mbfc.backend.arrays import Array
from mbfc.io.discovery.kinds import COMPONENTS, ScanType, strongest
from mbfc.io.discovery.single_input import scan_type_of
from mbfc.io.scan import Scan


@dataclass(frozen=True)
class ImageAdapter:
    """A caller's image.

    Attributes:
        scan: Its voxels and geometry.
        series: The voxels as (x, y, z, volume). A tensor keeps its device and gradients.
        wrap: ``wrap(values, is_map)`` returns values as an image of the caller's kind. They are a
            series of the same shape, or with ``is_map`` one volume, such as a field or a mask.
    """

    scan: Scan
    series: Array
    wrap: Callable[[Array, bool], Any]


def with_type_of_its_file(scan: Scan) -> Scan:
    """Weigh what an image in memory states of its kind with what its file and sidecar say."""
    scan_types = [scan.scan_type]
    if scan.path and scan.path.name:
        scan_types.append(scan_type_of(scan.path))
    scan_type = strongest(scan_types)
    # A magnitude that was computed from its parts keeps the file name of one of them.
    if scan_type.kind in COMPONENTS and not (scan.data < 0).any():
        scan_type = ScanType()
    return replace(scan, scan_type=scan_type)
