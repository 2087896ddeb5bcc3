"""PairFit as it runs with weights that have a gate, such as ``model_v2.pt``.

The gate withholds a field that anatomy alone could explain, and so makes the result jump when a
scan barely changes. Such weights were also trained on finer cells, with zeros and clipped voxels
left in, and with a lattice that a mask does not change. They keep all of that, and so their voxels.
"""

from math import log

from mbfc.backend.arrays import namespace, to_float64
from mbfc.methods.base import Volume
from mbfc.methods.pairfit.background import with_background
from mbfc.methods.pairfit.cells import coarse_and_fine_cells, weighted_mean
from mbfc.methods.pairfit.fit import StageResult, run_stages
from mbfc.methods.pairfit.lattice import Coefficients, fine_spans
from mbfc.methods.pairfit.learnt.bending import measure_bending
from mbfc.methods.pairfit.learnt.parameters import Parameters
from mbfc.methods.pairfit.learnt.scales import log_amplitude, soft_clip
from mbfc.methods.pairfit.outline import find_outline
from mbfc.methods.pairfit.slice_gains import find_slice_axis, first_slice_gains
from mbfc.numerics.separable import Separable

_MOST_ACROSS = 96  # Cells along the object's middle side.
# A stiffness below 1 asks for fainter fields. With this slope, 0.1 outweighs all that was learnt.
_ODDS_PER_LOG_STIFFNESS = 6.0


def gated_log_field(
    volume: Volume, parameters: Parameters, *, stiffness: float, slice_gains: bool
) -> Separable:
    """Return the log field at every voxel. It treats all beyond a mask as background."""
    result = fit_with_gate(volume, parameters, stiffness=stiffness, slice_gains=slice_gains)[-1]
    return with_background(result.lattice, result.field)


def fit_with_gate(
    volume: Volume, parameters: Parameters, *, stiffness: float = 1.0, slice_gains: bool = False
) -> list[StageResult]:
    """Return the result of each stage, and then that of the gate."""
    slice_axis = find_slice_axis(volume) if slice_gains else None
    gains = None if slice_axis is None else first_slice_gains(volume, slice_axis)
    coarse, fine = coarse_and_fine_cells(
        volume, find_outline(volume), slice_axis=slice_axis, most_across=_MOST_ACROSS
    )
    results = run_stages(coarse, fine, parameters, fine_spans(fine), gains, stiffness)
    return [*results, _gated(results, parameters, stiffness)]


def _gated(results: list[StageResult], parameters: Parameters, stiffness: float) -> StageResult:
    """Shrink the last field by the probability that anatomy alone does not explain it."""
    last = results[-1]
    lattice, field, signal = last.lattice, last.field, last.lattice.cells.signal
    xp = namespace(field.spline)
    values = lattice.at_cells(field)
    variance = weighted_mean((values - weighted_mean(values, signal)) ** 2, signal)
    amplitude = log_amplitude(to_float64(variance))
    bending = measure_bending(lattice, field.spline).overall[1:]
    features = xp.concat([amplitude[None], bending, *(result.summary for result in results)])
    log_odds = 2 * amplitude + 2.5 + soft_clip(3 * parameters.run("doubt", features)[0], 8)
    probability = 1 / (1 + xp.exp(_ODDS_PER_LOG_STIFFNESS * min(0.0, log(stiffness)) - log_odds))
    profiles = {
        axis: profile if axis == lattice.cells.slice_axis else probability * profile
        for axis, profile in field.profiles.items()
    }
    return StageResult(lattice, Coefficients(probability * field.spline, profiles), last.summary)
