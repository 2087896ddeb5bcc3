"""What the command computes."""

import os
from collections.abc import Callable
from dataclasses import replace
from math import ceil

import numpy as np

from mbfc.ants import images
from mbfc.ants.parser import Command
from mbfc.backend import threads
from mbfc.correction.scans import estimate_scan
from mbfc.errors import naming, require
from mbfc.io.discovery.kinds import ScanType, strongest
from mbfc.io.discovery.single_input import scan_type_of
from mbfc.io.formats.names import files_of
from mbfc.io.read_write import check_format
from mbfc.io.scan import Scan
from mbfc.io.staging import Staging, check_outputs
from mbfc.methods import create_method
from mbfc.methods.n4.itk import n4_log_field

_THREAD_VARIABLES = ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "NSLOTS")


def thread_count() -> int | None:
    """Return the thread count that ITK would take from the environment."""
    values = (os.environ.get(name, "").strip() for name in _THREAD_VARIABLES)
    return next((int(value) for value in values if value.isdecimal() and int(value)), None)


def execute(command: Command, method: str | None, warn: Callable[[str], None]) -> None:
    """Read, fit, correct and write. ``method`` replaces N4, and nothing else."""
    for index, path in enumerate(command.outputs):
        check_format(path, exact=index == 1)
    # ANTs' own scripts correct in place, so the corrected image alone may replace the input.
    guides = [path for path in (command.mask, command.weights) if path]
    check_outputs(command.outputs, guides, overwrite=True)
    named = (file for path in command.outputs[:1] for file in files_of(path))
    in_place = any(os.path.realpath(file) == os.path.realpath(command.image) for file in named)
    check_outputs(command.outputs[in_place:], [command.image], overwrite=True)
    if count := thread_count():
        threads.limit(min(count, os.cpu_count() or 1))
    scan, notes = images.read(command.image, command.dimensions)
    with naming(command.image):
        scan_type = strongest([scan_type_of(command.image), scan.scan_type])
        notes += [f"{command.image}: {note}" for note in scan_type.check_fitted()]
    scan = replace(scan, scan_type=ScanType())
    mask, weights = (
        images.read_beside(path, scan) if path else None for path in (command.mask, command.weights)
    )
    inside: np.ndarray = np.broadcast_to(True, scan.data.shape) if mask is None else mask != 0
    fitted = inside if weights is None else inside & (weights > 0)
    if not command.outputs:
        notes.append("there is no -o, so nothing is written.")
    with naming(command.image):
        if guides and not fitted.any():
            notes.append("the mask or the weights select no voxel, so nothing is corrected.")
            field = np.ones_like(scan.data)
        elif method:
            confidence = None if not guides else fitted if weights is None else fitted * weights
            field = _other_field(method, scan, confidence, notes)
        else:
            if command.verbose and scan.data.min(where=inside, initial=1) <= 0:
                print(
                    "WARNING: values of 0 or less are fitted. N4 takes them for their own "
                    "logarithm."
                )
            field = _n4_field(command, scan, inside, weights)
    corrected = np.divide(scan.data, field, out=scan.data if mask is None else None)
    if mask is not None:
        corrected = np.where(inside, corrected, scan.data)
        if command.rescale and inside.any():
            corrected = np.where(mask == 1, _rescaled(corrected, scan.data, inside), corrected)
    with Staging() as staging:
        for path, values in zip(command.outputs, (corrected, field), strict=False):
            notes += images.write(values, scan, staging.path(path))
    for note in notes:
        warn(note)


def _rescaled(corrected: np.ndarray, image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    before, after = (values[inside & np.isfinite(image)] for values in (image, corrected))
    slope = np.ptp(before) / np.ptp(after) if np.ptp(after) else 1
    return before.max() - (after.max() - corrected) * slope


def _n4_field(
    command: Command, scan: Scan, inside: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    shape, settings = scan.data.shape, dict(command.settings)
    padding = [(0, 0)] * len(shape)
    if command.distance:  # ANTs pads each axis to a whole number of spans, computing in float32.
        distance, settings["spans"] = np.float32(command.distance), []
        for axis, (length, spacing) in enumerate(zip(shape, scan.header.spacing, strict=True)):
            extent = np.float32(length - 1) * np.float32(spacing)
            settings["spans"].append(max(1, ceil(extent / distance)))
            extra = int((settings["spans"][-1] * distance - extent) / np.float32(spacing) + 0.5)
            padding[axis] = (extra // 2, extra - extra // 2)
    padded = [n + sum(p) for n, p in zip(shape, padding, strict=True)]
    require(
        np.prod(padded, dtype=float) <= 2e9,
        f"-b [{command.distance}] would pad the image to {padded} voxels. Give a distance nearer "
        "the object's size, in the header's units.",
    )
    factors = [command.shrink] * min(len(shape), 3) + [1] * (len(shape) - 3)
    offsets = images.first_samples(scan.header, padded, [p[0] for p in padding], factors)

    def report(level: int, iterations: int) -> None:
        print(f"Current level = {level}\n  {iterations} iterations")

    log_field = n4_log_field(
        scan.data,
        mask=inside,
        weights=weights,
        padding=padding,
        shrink=factors,
        shrink_offsets=offsets,
        on_level=report if command.verbose else None,
        **settings,
    )
    return np.exp(log_field, out=log_field)


def _other_field(
    method: str, scan: Scan, confidence: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    weights = None if confidence is None else Scan(confidence, None, "").series.mean(3)
    estimate = estimate_scan(create_method(method, {}), scan, weights)
    notes += estimate.warnings
    field = scan.spatial(estimate.field)
    return np.repeat(field[..., None], scan.data.shape[3], 3) if scan.data.ndim == 4 else field
