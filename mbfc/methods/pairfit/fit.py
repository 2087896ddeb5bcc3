"""The stages of the fit: two on coarse cells remove most of the field, and one refines it."""

from dataclasses import dataclass, replace

import numpy as np

from mbfc.backend.arrays import Array
from mbfc.methods.base import Volume
from mbfc.methods.pairfit.cells import Cells, coarse_and_fine_cells
from mbfc.methods.pairfit.lattice import Coefficients, Lattice, fine_spans, halved
from mbfc.methods.pairfit.learnt.parameters import Parameters
from mbfc.methods.pairfit.outline import find_outline
from mbfc.methods.pairfit.screening import without_clipped_voxels, without_zero_border
from mbfc.methods.pairfit.slice_gains import find_slice_axis, first_slice_gains
from mbfc.methods.pairfit.solver import Solver


@dataclass(frozen=True)
class StageResult:
    """The field after one stage, its lattice, and the stage's summary of the object."""

    lattice: Lattice
    field: Coefficients
    summary: Array

    def placed_in(self, shape: tuple[int, ...], box: tuple[slice, ...]) -> "StageResult":
        """Turn the result for the crop ``box`` of a volume into one for the whole volume."""
        cells = self.lattice.cells
        centre = tuple(cells.grid.centre[axis] + box[axis].start for axis in range(3))
        grid = replace(cells.grid, native=tuple(shape), centre=centre)
        if grid == cells.grid:
            return self
        return replace(self, lattice=Lattice(replace(cells, grid=grid), self.lattice.spans))


def fit_volume(
    volume: Volume, parameters: Parameters, *, stiffness: float = 1.0, slice_gains: bool = False
) -> list[StageResult]:
    """Fit a volume, and return the result of each stage. The last one is the field."""
    cropped, box = without_zero_border(volume)
    cropped = without_clipped_voxels(cropped)
    slice_axis = find_slice_axis(cropped) if slice_gains else None
    gains = None if slice_axis is None else first_slice_gains(cropped, slice_axis)
    outline = find_outline(cropped)
    if volume.weights is not None:
        outline = outline.as_part_of(cropped)
    coarse, fine = coarse_and_fine_cells(cropped, outline, slice_axis=slice_axis)
    spans = fine_spans(fine, share=outline.span_share)
    del cropped  # Its foreground would add to the peak of memory, which comes in the solves.
    results = run_stages(coarse, fine, parameters, spans, gains, stiffness)
    return [result.placed_in(volume.image.shape, box) for result in results]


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
