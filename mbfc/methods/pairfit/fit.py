"""The stages of the fit: two on coarse cells remove most of the field, and one refines it."""

from dataclasses import dataclass
from math import log

import numpy as np

from mbfc.backend.arrays import Array, namespace, to_float64
from mbfc.methods.base import Volume
from mbfc.methods.pairfit.cells import Cells, coarse_and_fine_cells, weighted_mean
from mbfc.methods.pairfit.lattice import Coefficients, Lattice, fine_spans, halved
from mbfc.methods.pairfit.learnt.bending import measure_bending
from mbfc.methods.pairfit.learnt.parameters import Parameters
from mbfc.methods.pairfit.learnt.scales import log_amplitude, soft_clip
from mbfc.methods.pairfit.outline import find_outline
from mbfc.methods.pairfit.slice_gains import find_slice_axis, first_slice_gains
from mbfc.methods.pairfit.solver import Solver


@dataclass(frozen=True)
class StageResult:
    """The field after one stage, its lattice, and the stage's summary of the object."""

    lattice: Lattice
    field: Coefficients
    summary: Array


def fit_volume(
    volume: Volume, parameters: Parameters, *, stiffness: float = 1.0, slice_gains: bool = False
) -> list[StageResult]:
    """Fit a volume, and return the result of each stage. The last one is the field."""
    slice_axis = find_slice_axis(volume) if slice_gains else None
    gains = None if slice_axis is None else first_slice_gains(volume, slice_axis)
    coarse, fine = coarse_and_fine_cells(volume, find_outline(volume), slice_axis=slice_axis)
    results = run_stages(coarse, fine, parameters, fine_spans(fine), gains, stiffness)
    return [*results, _gated(results, parameters, stiffness)]


def run_stages(
    coarse_cells: Cells,
    fine_cells: Cells,
    parameters: Parameters,
    spans: tuple[int, ...],
    slice_gains: np.ndarray | None,
    stiffness: float,
) -> list[StageResult]:
    """Run the three stages, given the fine lattice's spans and any first guess of slice gains."""

    def run(stage: Parameters, lattice: Lattice, start: Coefficients) -> StageResult:
        solver = Solver(stage, lattice, start, fine_spans=spans, stiffness=stiffness)
        return StageResult(lattice, solver.run(), solver.cell_terms.summary)

    coarse, fine = Lattice(coarse_cells, halved(spans)), Lattice(fine_cells, spans)
    first_stage, second_stage, last_stage = parameters.stages()
    first = run(first_stage, coarse, coarse.initial(slice_gains))
    second = run(second_stage, coarse, first.field)
    last = run(last_stage, fine, fine.refined_from(coarse, second.field))
    return [first, second, last]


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
    # A stiffness below 1 asks for fainter fields. At 0.1 it outweighs all that the gate has learnt.
    probability = 1 / (1 + xp.exp(6.0 * min(0.0, log(stiffness)) - log_odds))
    profiles = {
        axis: profile if axis == lattice.cells.slice_axis else probability * profile
        for axis, profile in field.profiles.items()
    }
    return StageResult(lattice, Coefficients(probability * field.spline, profiles), last.summary)
