"""Measure what sliding windows cost DeepN4, and write the table in its model card."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from monai.data import MetaTensor
from monai.inferers import SlidingWindowInferer
from monai.transforms import Compose
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.cases.base import read_volume
from benchmarks.cases.scans import ixi_paths
from benchmarks.harness.arguments import parser_for
from benchmarks.harness.pages import markdown_table, model_card, write_table
from mbfc.methods import create_method
from mbfc.methods.bundle_runner import Pipeline

_VOXEL_MM = 2
# How many empty slices are added below and above a head that fills one window.
PADDINGS = ((6, 6), (16, 16), (32, 0), (0, 32), (50, 20))
HEADING = (
    "Empty space below, mm",
    "Empty space above, mm",
    "Levelled windows against one pass, %",
    "Plain windows against one pass, %",
    "Levelled windows against the head alone, %",
    "One pass against the head alone, %",
)


def _read_cube(path: Path, pipeline: Pipeline) -> Tensor:
    """Return a head as the network takes it: ``(1, 1, side, side, side)``."""
    image, affine = read_volume(path)
    resample_and_scale = Compose(pipeline.preprocessing.transforms[-2:])
    cube = resample_and_scale({"image": MetaTensor(image[None], affine)})["image"]
    return cube[None].as_tensor()


def _gaps(cube: Tensor, below: int, above: int, pipeline: Pipeline) -> list[float]:
    """Return the s.d. of the gap between two log fields in the head, for each pair in HEADING."""
    network, levelling = pipeline.network, pipeline.inferer
    side = levelling.roi_size
    blending = SlidingWindowInferer(side, overlap=levelling.overlap, mode="gaussian")
    padded = pad(cube, (below, above))
    levelled = levelling(padded, network).narrow(-1, below, side)
    plain = blending(padded, network).narrow(-1, below, side)
    one_pass = network(padded).narrow(-1, below, side)
    head_alone = network(cube)
    head = cube > cube.mean()
    pairs = (levelled, one_pass), (plain, one_pass), (levelled, head_alone), (one_pass, head_alone)
    return [100 * float((first - second)[head].std()) for first, second in pairs]


def seams_table(paths: Sequence[Path], paddings: Sequence[tuple[int, int]] = PADDINGS) -> str:
    """Return the mean gaps over some heads, with a row for each padding."""
    pipeline = create_method("deepn4", {}).pipeline("cpu")
    cubes = [_read_cube(path, pipeline) for path in paths]
    rows = []
    for below, above in paddings:
        gaps = np.mean([_gaps(cube, below, above, pipeline) for cube in cubes], axis=0)
        rows.append([_VOXEL_MM * below, _VOXEL_MM * above, *(f"{gap:.1f}" for gap in gaps)])
    return markdown_table(HEADING, rows)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    data = parser_for(__doc__).parse_args(argv).data
    write_table(model_card("deepn4"), "seams", seams_table(ixi_paths(data, "test")))


if __name__ == "__main__":
    main()
