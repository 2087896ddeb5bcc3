"""PairFit from a volume to its log field."""

from collections.abc import Mapping

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace
from mbfc.legacy.pairfit_v1.cells import coarse_and_fine
from mbfc.legacy.pairfit_v1.lattice import Lattice
from mbfc.legacy.pairfit_v1.solver import Solver
from mbfc.legacy.pairfit_v1.weights import STAGES, StageWeights
from mbfc.methods.base import Volume
from mbfc.numerics.separable import Separable

# How far apart the cells of a pair lie, in units of the object's longest side.
_COARSE_DISTANCES = (0.029, 0.06, 0.12, 0.24)
_FINE_DISTANCES = (0.015, 0.045, 0.12, 0.28)


def fit_pairfit_v1(volume: Volume, arrays: Mapping[str, Array], stiffness: float) -> Separable:
    """Return the log field that a state dict steers to: two coarse stages, then a fine one."""
    coarse, fine = coarse_and_fine(volume)
    first, second, last = (StageWeights(arrays, stage) for stage in STAGES)

    lattice = Lattice(coarse, halvings=0)
    coefficients = cast_like(np.zeros(lattice.shape), lattice.density)
    for stage in (first, second):
        solver = Solver(stage, coarse, lattice, distances=_COARSE_DISTANCES, start=coefficients)
        coefficients = solver.run(stiffness)

    lattice = Lattice(fine, halvings=1)
    start = lattice.refine(coefficients)
    solver = Solver(last, fine, lattice, distances=_FINE_DISTANCES, start=start)
    coefficients = _shrunk(solver.run(stiffness), lattice, log_threshold=arrays["log_doubt"])

    shape = volume.image.shape
    bases = [lattice.basis(axis, np.arange(shape[axis])) for axis in range(3)]
    return Separable(cast_like(coefficients, volume.image), bases)


def _shrunk(coefficients: Array, lattice: Lattice, *, log_threshold: Array) -> Array:
    """Centre a field, and fade it out if it is no stronger than what anatomy alone can suggest."""
    flat = coefficients.reshape(-1)
    shares = lattice.density / lattice.density.sum()
    centred = flat - shares @ flat
    variance = shares @ centred**2
    threshold_variance = namespace(flat).exp(2 * cast_like(log_threshold, flat))
    kept_share = variance / (variance + threshold_variance)
    return (kept_share * centred).reshape(lattice.shape)
