"""PairFit from a volume to its log field."""

from dataclasses import dataclass
from typing import Any

from mbfc.backend.arrays import Array, is_tensor, to_device_of
from mbfc.errors import require
from mbfc.methods.base import Volume
from mbfc.methods.pairfit.fit import stages
from mbfc.methods.pairfit.native import on_native_grid
from mbfc.methods.pairfit.weights import Weights, load_weights
from mbfc.methods.trained import Trained
from mbfc.numerics.separable import Separable

_STIFFNESS = (1e-3, 1e6)


def fit_pairs(volume: Volume, network: Any) -> Array:
    """Return the log field that a network of either version steers to."""
    return to_device_of(_fit(volume, Weights.of(network), 1.0, False).dense(), volume.image)


def _fit(volume: Volume, weights: Weights, stiffness: float, slice_gains: bool) -> Separable:
    learning = any(map(is_tensor, weights.arrays.values()))
    volume = volume.as_tensors() if learning else volume.numpy_if_possible()
    if weights.first_version:
        from mbfc.legacy.pairfit_v1.fit import fit_first_version

        require(
            not slice_gains,
            "slice_gains needs weights of PairFit's second version. Use the shipped ones.",
        )
        return fit_first_version(volume, weights, stiffness)
    *_, last = stages(volume, weights, stiffness, slice_gains)
    return on_native_grid(*last)


@dataclass(frozen=True, kw_only=True)
class PairFit(Trained):
    """A robust spline fit to pairs of places that look like one tissue. For any scan.

    Args:
        stiffness: Multiplies the penalty on the field's bending. Try 3 if the field follows
            anatomy, and 0.3 if shading is left. Below 1, fainter fields are removed too.
        slice_gains: Also fit a gain for each slice, for multi-slice 2D scans whose brightness steps
            from one slice to the next.
    """

    name = "pairfit"
    stiffness: float = 1.0
    slice_gains: bool = False

    def __post_init__(self) -> None:
        low, high = _STIFFNESS
        require(
            low <= self.stiffness <= high,
            f"stiffness must be from {low:g} to {high:g}, not {self.stiffness}. The default is 1.",
        )
        load_weights(self.weights_file)  # Weights that do not fit fail before any scan is read.

    def separable(self, volume: Volume, network: Any = None) -> Separable:
        """Return the log field, not yet evaluated."""
        weights = load_weights(self.weights_file) if network is None else Weights.of(network)
        return _fit(volume, weights, self.stiffness, self.slice_gains)

    def fit(self, volume: Volume, network: Any = None) -> Array:
        """Return the log field. A bundle passes the network that it has built."""
        return to_device_of(self.separable(volume, network).dense(), volume.image)

    def __call__(self, volume: Volume) -> Array:
        return self.fit(volume)
