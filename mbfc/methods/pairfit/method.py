"""PairFit's options, and the way from a volume to its log field."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from mbfc import legacy
from mbfc.backend.arrays import Array, is_tensor, to_device_of
from mbfc.errors import require
from mbfc.methods.base import Method, Volume
from mbfc.methods.pairfit.background import with_background
from mbfc.methods.pairfit.fit import fit_volume
from mbfc.methods.pairfit.learnt.parameters import Parameters, load_parameters
from mbfc.methods.trained import Trained
from mbfc.numerics.separable import Separable

_LOWEST_STIFFNESS, _HIGHEST_STIFFNESS = 1e-3, 1e6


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
        require(
            _LOWEST_STIFFNESS <= self.stiffness <= _HIGHEST_STIFFNESS,
            f"stiffness must be from {_LOWEST_STIFFNESS:g} to {_HIGHEST_STIFFNESS:g}, "
            f"not {self.stiffness}. The default is 1.",
        )
        load_parameters(self.weights_file)  # Weights that do not fit fail before any scan is read.

    def separable(self, volume: Volume, network: Any = None) -> Separable:
        """Return the log field, not yet evaluated. A bundle passes the network that it built."""
        if network is None:
            parameters = load_parameters(self.weights_file)
        else:
            parameters = Parameters.of(network)
        return _log_field(volume, parameters, self.stiffness, self.slice_gains)

    def fit(self, volume: Volume, network: Any = None) -> Array:
        """Return the log field at every voxel."""
        return to_device_of(self.separable(volume, network).dense(), volume.image)

    def __call__(self, volume: Volume) -> Array:
        return self.fit(volume)

    def using(self, network: Any) -> Method:
        return partial(self.fit, network=network)


def fit_pairs(volume: Volume, network: Any) -> Array:
    """Return the log field that a torch network gives with the default options."""
    log_field = _log_field(volume, Parameters.of(network), stiffness=1.0, slice_gains=False)
    return to_device_of(log_field.dense(), volume.image)


def _log_field(
    volume: Volume, parameters: Parameters, stiffness: float, slice_gains: bool
) -> Separable:
    needs_torch = any(is_tensor(values) for values in parameters.arrays.values())
    volume = volume.as_tensors() if needs_torch else volume.numpy_if_possible()
    if legacy.is_pairfit_v1(parameters.arrays):
        require(
            not slice_gains,
            "slice_gains needs weights of PairFit's second version. Use the shipped ones.",
        )
        return legacy.fit_pairfit_v1(volume, parameters.arrays, stiffness)
    result = fit_volume(volume, parameters, stiffness=stiffness, slice_gains=slice_gains)[-1]
    return with_background(result.lattice, result.field)


def fields_for_training(volume: Volume, network: Any) -> list[Array]:
    """Return the log field after each stage but the first, with no care for the background."""
    parameters = Parameters.of(network)
    if legacy.is_pairfit_v1(parameters.arrays):
        return [fit_pairs(volume, network)]
    results = fit_volume(volume, parameters)[1:]
    return [result.lattice.at_voxels(result.field).dense() for result in results]
