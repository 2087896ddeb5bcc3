"""Outcomes of corrected scans with chosen measures, made without correcting anything."""

from dataclasses import replace
from functools import cache

from helpers import AFFINE, SMALL

from mbfc.cohort.jobs import Outcome
from mbfc.cohort.qc.inspection import Inspection
from mbfc.cohort.qc.measures import Measures
from mbfc.cohort.qc.pictures import draw_pictures

SOUND = Measures(
    shading_before=0.2,
    shading_after=0.05,
    roughness=0.03,
    slice_step=0.01,
    slice_step_after=0.01,
    clipping=0.001,
    noise=0.08,
    dropout=0.1,
)
RECORD = {
    "mbfc_version": "9.9.9",
    "method": "pairfit",
    "settings": {"stiffness": 1.0, "slice_gains": False, "mask_labels": [], "volume": None},
    "weights_sha256": "0123456789abcdef",
    "inputs_sha256": {"scan": "a"},
    "outputs": {"corrected": {"sha256": "b"}},
}


@cache
def small_pictures():
    return draw_pictures(SMALL.image, SMALL.field, SMALL.mask, AFFINE)


def corrected(name, strength=0.2, *, voxel_mm=(1, 1, 1), record=None, warnings=(), **measures):
    """The outcome of a sound scan, but for the given measures and keys of its record."""
    record = RECORD | (record or {})
    inspection = Inspection(
        SMALL.image.shape, voxel_mm, replace(SOUND, **measures), small_pictures()
    )
    return Outcome(
        name=name,
        status="done",
        strength=strength,
        warnings=warnings,
        source=f"in/{name}",
        output=f"out/{name}",
        method=record["method"],
        record=record,
        inspection=inspection,
    )


def failed(name, error="it is damaged."):
    return Outcome(name=name, status="failed", error=error, source=f"in/{name}")
