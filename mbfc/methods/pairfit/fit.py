"""The stages of the fit, from cells to a field."""

from collections.abc import Iterator
from math import log

from mbfc.backend.arrays import namespace, to_float64
from mbfc.methods.base import Volume
from mbfc.methods.pairfit.cells import coarse_and_fine, mean_over
from mbfc.methods.pairfit.lattice import Field, Lattice
from mbfc.methods.pairfit.prior import Bending, bounded, size_of
from mbfc.methods.pairfit.slices import first_gains, slice_normal
from mbfc.methods.pairfit.solver import Solver
from mbfc.methods.pairfit.weights import Weights

_EAGERNESS = 6.0  # With this, a stiffness of 0.1 outweighs the largest learnt doubt.


def stages(
    volume: Volume, weights: Weights, stiffness: float = 1.0, slice_gains: bool = False
) -> Iterator[tuple[Lattice, Field]]:
    """Yield the field after two stages on coarse cells, one on fine cells, and the final doubt."""
    normal = slice_normal(volume) if slice_gains else None
    gains = None if normal is None else first_gains(volume, normal)
    coarse_cells, fine_cells = coarse_and_fine(volume, normal)
    coarse, fine = Lattice(coarse_cells, coarse=True), Lattice(fine_cells, coarse=False)
    field, summaries, xp = coarse.start(gains), [], namespace(volume.image)
    for stage, lattice in zip(weights.stages(), (coarse, coarse, fine), strict=True):
        start = fine.adopt(field, coarse) if lattice is fine else field
        solver = Solver(stage, lattice, fine.spans, start, stiffness)
        field = solver.run()
        summaries.append(solver.seen.summary)
        del solver  # Its pairs are the largest arrays of the fit.
        yield lattice, field

    # Anatomy alone can suggest a faint field, so one that is no stronger than that is withheld.
    values, signal = fine.at_cells(field), fine_cells.signal
    size = size_of(to_float64(mean_over((values - mean_over(values, signal)) ** 2, signal)))
    features = xp.concat([size[None], Bending(fine, field).overall[1:], *summaries])
    log_odds = 2 * size + 2.5 + bounded(3 * weights.run("doubt", features)[0], 8)
    belief = 1 / (1 + xp.exp(_EAGERNESS * min(0.0, log(stiffness)) - log_odds))
    kept = {a: p if a == fine_cells.stepped else belief * p for a, p in field.profiles.items()}
    yield fine, Field(belief * field.spline, kept)
