"""Running one command line: reading, fitting, correcting and writing, as ANTs does each."""

import os
from dataclasses import replace

import numpy as np

from mbfc.ants import images
from mbfc.ants.n4_field import n4_field
from mbfc.ants.parser import Command
from mbfc.backend import threads
from mbfc.correction.scans import estimate_scan
from mbfc.errors import naming
from mbfc.io.discovery.kinds import ScanType, strongest
from mbfc.io.discovery.single_input import scan_type_of
from mbfc.io.formats.names import files_of
from mbfc.io.read_write import check_format
from mbfc.io.scan import Scan
from mbfc.io.staging import Staging, check_outputs
from mbfc.methods import create_method

# In the order in which ITK looks at them.
_THREAD_VARIABLES = ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "NSLOTS")


def execute(command: Command, *, method: str | None) -> list[str]:
    """Write a command's outputs, and return any warnings. ``method`` replaces only N4's fit."""
    _check_outputs(command)
    _limit_threads()
    scan, warnings = _read_input(command)
    mask = images.read_on_grid(command.mask, scan) if command.mask else None
    weights = images.read_on_grid(command.weights, scan) if command.weights else None
    if not command.outputs:
        warnings.append("there is no -o, so nothing is written.")

    with naming(command.image):
        field, fit_warnings = _fit(command, scan, mask=mask, weights=weights, method=method)
    warnings += fit_warnings
    corrected = _corrected(scan.data, field, mask=mask, rescale=command.rescale)
    with Staging() as staging:
        for path, values in zip(command.outputs, (corrected, field), strict=False):
            warnings += images.write(values, scan, staging.path(path))
    return warnings


def _check_outputs(command: Command) -> None:
    if not command.outputs:
        return
    corrected_path, field_paths = command.outputs[0], command.outputs[1:]
    check_format(corrected_path)
    for path in field_paths:
        check_format(path, exact=True)
    mask_and_weights = [path for path in (command.mask, command.weights) if path]
    check_outputs(command.outputs, mask_and_weights, overwrite=True)

    # ANTs' own scripts correct in place, so the corrected image alone may replace the input.
    corrected_files = [os.path.realpath(file) for file in files_of(corrected_path)]
    in_place = os.path.realpath(command.image) in corrected_files
    check_outputs(field_paths if in_place else command.outputs, [command.image], overwrite=True)


def _limit_threads() -> None:
    """Use as many threads as ITK would take from the environment."""
    for name in _THREAD_VARIABLES:
        value = os.environ.get(name, "").strip()
        if value.isdecimal() and int(value) > 0:
            threads.limit(min(int(value), os.cpu_count() or 1))
            return


def _read_input(command: Command) -> tuple[Scan, list[str]]:
    scan, warnings = images.read(command.image, dimensions=command.dimensions)
    with naming(command.image):
        scan_type = strongest([scan_type_of(command.image), scan.scan_type])
        warnings += [f"{command.image}: {warning}" for warning in scan_type.check_fitted()]
    # Its kind has been judged here, so that a method in place of N4 need not warn again.
    return replace(scan, scan_type=ScanType()), warnings


def _fit(
    command: Command,
    scan: Scan,
    *,
    mask: np.ndarray | None,
    weights: np.ndarray | None,
    method: str | None,
) -> tuple[np.ndarray, list[str]]:
    """Return a field of the scan's shape, and any warnings."""
    inside: np.ndarray = np.broadcast_to(True, scan.data.shape) if mask is None else mask != 0
    confidence = None
    if weights is not None:
        confidence = (inside & (weights > 0)) * weights
    elif mask is not None:
        confidence = inside
    if confidence is not None and not (confidence > 0).any():
        warning = "the mask or the weights select no voxel, so nothing is corrected."
        return np.ones_like(scan.data), [warning]
    if method:
        return _field_of_other_method(method, scan, confidence)
    if command.verbose and scan.data.min(where=inside, initial=1) <= 0:
        print("WARNING: values of 0 or less are fitted. N4 takes them for their own logarithm.")
    return n4_field(command, scan, inside=inside, weights=weights), []


def _field_of_other_method(
    method: str, scan: Scan, confidence: np.ndarray | None
) -> tuple[np.ndarray, list[str]]:
    """The other methods fit one field in space, which then serves every volume."""
    if confidence is not None:
        confidence = Scan(confidence, None, "").series.mean(axis=3)
    estimate = estimate_scan(create_method(method, {}), scan, confidence)
    field = scan.spatial(estimate.field)
    if scan.data.ndim == 4:
        field = np.repeat(field[..., np.newaxis], scan.data.shape[3], axis=3)
    return field, list(estimate.warnings)


def _corrected(
    image: np.ndarray, field: np.ndarray, *, mask: np.ndarray | None, rescale: bool
) -> np.ndarray:
    """Divide inside the mask, and copy the rest. Without a mask the image's memory is reused."""
    if mask is None:
        return np.divide(image, field, out=image)
    inside = mask != 0
    corrected = np.where(inside, image / field, image)
    if rescale and inside.any():
        # ANTs measures both ranges wherever the mask is not 0, but rescales only where it is 1.
        corrected = np.where(mask == 1, _in_range_of(image, corrected, inside), corrected)
    return corrected


def _in_range_of(image: np.ndarray, corrected: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Map the corrected values linearly, so that inside the mask they span the image's range."""
    measured = inside & np.isfinite(image)
    before, after = image[measured], corrected[measured]
    slope = np.ptp(before) / np.ptp(after) if np.ptp(after) else 1
    return before.max() - (after.max() - corrected) * slope
