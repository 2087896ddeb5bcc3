"""Numbers that say whether a correction worked, and whether the scan has a fault of its own.

They need NumPy alone, and none of them runs a correction method.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mbfc.cohort.qc.measures.blocks import Blocks, typical_signal
from mbfc.cohort.qc.measures.dropout import deepest_dip
from mbfc.cohort.qc.measures.shading import field_roughness, shading
from mbfc.cohort.qc.measures.slopes import tissue_slopes
from mbfc.cohort.qc.measures.voxels import clipped_share, noise_level, slice_step

_DECIMALS = 4  # So that a field recovered from the saved result gives the figures of the fit's own.


@dataclass(frozen=True)
class Measures:
    """The measures of one scan. Each is a fraction, and lower is better.

    Attributes:
        shading_before: The s.d. of the smooth log shading that the scan's own slopes show.
        shading_after: The same for the result.
        roughness: The s.d. of the part of the log field that no cubic polynomial follows.
        slice_step: The largest step in brightness between neighbouring slices of the scan.
        slice_step_after: The same for the result.
        clipping: The share of the foreground that is at the scan's highest value.
        noise: The s.d. of the scan's noise, over its mean signal.
        dropout: How much signal is lost in the scan's deepest local dip.
    """

    shading_before: float
    shading_after: float
    roughness: float
    slice_step: float
    slice_step_after: float
    clipping: float
    noise: float
    dropout: float


def measure_correction(
    image: np.ndarray, field: np.ndarray, foreground: np.ndarray, spacing_mm: Sequence[float]
) -> tuple[Measures, tuple[int, ...]]:
    """Measure a scan and what a field makes of it.

    Args:
        image: The scan before correction, as ``(I, J, K)``: finite, and nowhere negative.
        field: The multiplicative field, of the same shape.
        foreground: The voxels that were fitted, as booleans of the same shape.
        spacing_mm: The voxel size along each axis.

    Returns:
        The measures, and the voxel in the middle of the dip that ``dropout`` describes.
    """
    blocks = Blocks.around_object(image, spacing_mm)
    before = blocks.sample(image)
    before = before / typical_signal(before)
    sampled_field = blocks.sample(field)
    sampled_foreground = blocks.sample(foreground)
    after = before / sampled_field
    after = after / typical_signal(after)
    coverage = blocks.means(sampled_foreground)
    slopes_before = tissue_slopes(before, blocks)
    slopes_after = tissue_slopes(after, blocks)
    dip = deepest_dip(before, slopes_before, blocks)
    values = {
        "shading_before": shading(slopes_before, coverage, blocks),
        "shading_after": shading(slopes_after, coverage, blocks),
        "roughness": field_roughness(sampled_field, sampled_foreground, blocks),
        "slice_step": slice_step(image, foreground),
        "slice_step_after": slice_step(image, foreground, field),
        "clipping": clipped_share(image, foreground),
        "noise": noise_level(image, foreground, spacing_mm),
        "dropout": dip.depth,
    }
    rounded = {name: round(float(value), _DECIMALS) for name, value in values.items()}
    return Measures(**rounded), dip.voxel
