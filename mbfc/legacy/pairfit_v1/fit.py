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
_COARSE_PAIRS = (0.029, 0.06, 0.12, 0.24)
_FINE_PAIRS = (0.015, 0.045, 0.12, 0.28)


def fit_pairfit_v1(volume: Volume, arrays: Mapping[str, Array], stiffness: float) -> Separable:
    """Return the log field that a state dict steers to: two coarse stages, then a fine one."""
    coarse, fine = coarse_and_fine(volume)
    first, second, last = (StageWeights(arrays, stage) for stage in STAGES)
    lattice = Lattice(coarse, halvings=0)
    coefficients = cast_like(np.zeros(lattice.shape), lattice.density)
    for stage in (first, second):
        coefficients = Solver(stage, coarse, lattice, _COARSE_PAIRS, coefficients).run(stiffness)
    lattice = Lattice(fine, halvings=1)
    start = lattice.refine(coefficients)
    flat = Solver(last, fine, lattice, _FINE_PAIRS, start).run(stiffness).reshape(-1)

    # Anatomy alone can suggest a faint field, so one that is no stronger than that is withheld.
    share = lattice.density / lattice.density.sum()
    centred = flat - share @ flat
    variance = share @ centred**2
    belief = variance / (variance + namespace(flat).exp(2 * cast_like(arrays["log_doubt"], flat)))
    bases = [lattice.basis(axis, np.arange(n)) for axis, n in enumerate(volume.image.shape)]
    return Separable(cast_like((belief * centred).reshape(lattice.shape), volume.image), bases)
