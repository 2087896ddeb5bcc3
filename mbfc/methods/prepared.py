"""Telling a bundle's steps that their scan has been prepared already.

A bundle that MONAI runs prepares each scan itself. ``mbfc correct`` has done so before it runs
those steps, and doing it again would take as long as a network does.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from mbfc.methods.base import Volume

PREPARED = "prepared"  # The key of a Prepared in the steps' dictionary.


@dataclass(frozen=True)
class Prepared:
    """A scan and its mask as the steps are given them, and the volume that they are."""

    scan: Any
    weights: Any
    volume: Volume


def prepared_volume(data: Mapping[Hashable, Any], scan: Any, weights: Any) -> Volume | None:
    """Return the prepared volume of this very scan and mask, unless a step has replaced either."""
    prepared = data.get(PREPARED)
    if isinstance(prepared, Prepared) and prepared.scan is scan and prepared.weights is weights:
        return prepared.volume
    return None
