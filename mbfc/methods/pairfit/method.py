"""PairFit's options, and the way from a volume to its log field."""

from dataclasses import dataclass, replace
from typing import Any

from mbfc import legacy
from mbfc.backend.arrays import Array, is_tensor, to_device_of
from mbfc.errors import require
from mbfc.methods.base import Volume
from mbfc.methods.pairfit.background import with_background
from mbfc.methods.pairfit.fit import StageResult, fit_volume
from mbfc.methods.pairfit.learnt.parameters import Parameters, load_parameters
from mbfc.methods.pairfit.separate_objects import refit_separate_objects
from mbfc.methods.pairfit.slice_steps import warn_of_slice_steps
from mbfc.methods.trained import Trained
from mbfc.numerics.continuation import continue_beyond_mask
from mbfc.numerics.separable import Separable, evaluated

_LOWEST_STIFFNESS, _HIGHEST_STIFFNESS = 1e-3, 1e6


@dataclass(frozen=True, kw_only=True)
class PairFit(Trained):
    """A robust spline fit to pairs of places that look like one tissue. For any scan.

    Args:
        stiffness: Multiplies the penalty on the field's bending. Try 3 if the field follows
            anatomy, and 0.3 if shading is left.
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

    def separable(self, volume: Volume, network: Any = None) -> Array | Separable:
        """Return the log field, perhaps not yet evaluated. A bundle passes its own network."""
        if network is None:
            parameters = load_parameters(self.weights_file)
        else:
            parameters = Parameters.of(network)
        return _log_field(volume, parameters, self.stiffness, self.slice_gains)

    def fit(self, volume: Volume, network: Any = None) -> Array:
        """Return the log field at every voxel."""
        return to_device_of(evaluated(self.separable(volume, network)), volume.image)

    def __call__(self, volume: Volume) -> Array:
        return self.fit(volume)


def fit_pairs(volume: Volume, network: Any) -> Array:
    """Return the log field that a torch network gives with the default options."""
    log_field = _log_field(volume, Parameters.of(network), stiffness=1.0, slice_gains=False)
    return to_device_of(evaluated(log_field), volume.image)


def _log_field(
    volume: Volume, parameters: Parameters, stiffness: float, slice_gains: bool
) -> Array | Separable:
    needs_torch = any(is_tensor(values) for values in parameters.arrays.values())
    volume = volume.as_tensors() if needs_torch else volume.numpy_if_possible()
    if legacy.is_pairfit_v1(parameters.arrays):
        require(
            not slice_gains,
            "slice_gains needs weights of PairFit's second version. Use the shipped ones.",
        )
        return legacy.fit_pairfit_v1(volume, parameters.arrays, stiffness)
    if parameters.has_gate:
        return legacy.gated_log_field(
            volume, parameters, stiffness=stiffness, slice_gains=slice_gains
        )

    def fit(part: Volume) -> StageResult:
        return fit_volume(part, parameters, stiffness=stiffness, slice_gains=slice_gains)[-1]

    def fit_alone(part: Volume) -> Separable:
        result = fit(replace(part, warnings=[]))  # The joint fit has given any warning already.
        return with_background(result.lattice, result.field)

    result = fit(volume)
    if volume.weights is None:
        joint = with_background(result.lattice, result.field)
        log_field = refit_separate_objects(volume, joint, fit_alone)
    else:
        in_mask = result.lattice.at_voxels(result.field)
        log_field = continue_beyond_mask(in_mask, volume.foreground, volume.spacing)
    if not slice_gains:
        warn_of_slice_steps(volume, log_field)
    return log_field


def fields_for_training(volume: Volume, network: Any) -> list[Array]:
    """Return the log field after each stage but the first, with no care for the background."""
    parameters = Parameters.of(network)
    if legacy.is_pairfit_v1(parameters.arrays):
        return [fit_pairs(volume, network)]
    fit = legacy.fit_with_gate if parameters.has_gate else fit_volume
    results = fit(volume, parameters)[1:]
    return [result.lattice.at_voxels(result.field).dense() for result in results]
