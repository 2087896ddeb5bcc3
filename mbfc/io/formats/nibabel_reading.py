"""From nibabel's images to scans: NIfTI, Analyze, MGH, MINC and PAR/REC, on disk or in memory."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.parrec import PARRECHeader

from mbfc.errors import MbfcError, require
from mbfc.io import units
from mbfc.io.compression import first_bytes
from mbfc.io.discovery import header_kinds
from mbfc.io.formats import mgh, minc, nifti, parrec
from mbfc.io.formats.detect import Format, nifti_header_bytes
from mbfc.io.scan import Scan, as_float32, check_size
from mbfc.io.voxels import VoxelBlock

# NIfTI packs both units into one byte.
_SPACE_UNIT_BITS = 0b000111
_TIME_UNIT_BITS = 0b111000


def read(path: Path, file_format: Format) -> Scan:
    """Read a file in one of nibabel's formats, applying its slope and intercept once."""
    if file_format is Format.MGH:
        image = mgh.load(path)
        return _scan_of(image, image.dataobj, path)
    if file_format is Format.MINC:
        image = minc.load(path)
    elif file_format is Format.PARREC:
        image = parrec.load(path)
    else:
        image = nifti.load(path, is_pair=file_format is Format.PAIR)
    values = _voxels_of(image)
    if file_format is Format.MINC and values.ndim == 4:
        values = np.moveaxis(values, 0, -1)  # MINC puts time first.
    return replace(_scan_of(image, values, path), warnings=tuple(image.extra.get("warnings", ())))


def only_volumes(scan: Scan, volumes: Sequence[int]) -> Scan:
    """Return some volumes of a series, with their b-values. A single one has three axes."""
    volumes = list(volumes)
    values = scan.data[..., volumes[0]] if len(volumes) == 1 else scan.data[..., volumes]
    bvals = None if scan.bvals is None else scan.bvals[volumes]
    bvecs = None if scan.bvecs is None else scan.bvecs[volumes]
    return replace(scan, data=values, bvals=bvals, bvecs=bvecs)


def from_image(image: Any) -> Scan:
    """Take a nibabel image that the caller already holds."""
    if isinstance(image.header, PARRECHeader):
        require(
            len(set(image.header.image_defs["image_type_mr"])) == 1,
            "its volumes mix magnitude, phase or other parts. Give its path instead.",
        )
        require(
            parrec.has_ordered_volumes(image.header),
            "nibabel has put its slices into the wrong volumes. Give its path instead.",
        )
    file_name = image.get_filename()
    return _scan_of(image, _voxels_of(image), Path(file_name) if file_name else None)


def _voxels_of(image: Any) -> np.ndarray:
    """Return an image's voxels as float32 or complex64, reading them if they are still on disk."""
    voxels = image.dataobj
    if _is_plain_proxy(voxels):
        source = voxels.file_like
        source = Path(source) if isinstance(source, str | os.PathLike) else source
        # nibabel takes a vox_offset of 0 at its word, and would read the header as voxels.
        offset = voxels.offset or nifti_header_bytes(_start_of(source))
        block = VoxelBlock(voxels.shape, voxels.dtype, offset, voxels.slope, voxels.inter)
        return block.read(source)
    itemsize = image.get_data_dtype().itemsize if nib.is_proxy(voxels) else 0
    check_size(image.shape, itemsize=itemsize)
    values = np.asanyarray(voxels)
    if isinstance(values, np.memmap):
        values = np.array(values)
    return as_float32(values)


def _start_of(source: Any) -> bytes:
    try:
        return first_bytes(source, nib.Nifti1Header.sizeof_hdr)
    except MbfcError:  # Bare voxels that start as a compressed stream does, or real damage.
        return b""


def _is_plain_proxy(voxels: Any) -> bool:
    """Say whether voxels wait in a file as one block that :class:`VoxelBlock` can read."""
    if type(voxels) is not ArrayProxy:  # Its subclasses scale in their own ways.
        return False
    return voxels.order == "F" and not str(voxels.file_like).endswith(".zst")


def _scan_of(image: Any, values: np.ndarray, path: Path | None) -> Scan:
    header = image.header
    affine = header.get_best_affine() if image.affine is None else image.affine
    unit_mm, step_s = _unit_and_time_step(image)
    scan = Scan(
        values,
        units.scaled(affine, unit_mm),
        str(path or "the image"),
        header,
        path,
        unit_mm=unit_mm,
        step_s=step_s,
    )
    if isinstance(header, nib.Nifti1Header):
        return replace(scan, scan_type=header_kinds.by_intent(header["intent_code"]))
    if isinstance(header, PARRECHeader):
        bvals, bvecs = parrec.gradients_of(header)
        return replace(scan, bvals=bvals, bvecs=bvecs)
    return scan


def _unit_and_time_step(image: Any) -> tuple[float, float | None]:
    """Return the millimetres in the header's unit of length, and a series' step in seconds."""
    header = image.header
    zooms = header.get_zooms()
    step = zooms[3] if len(zooms) > 3 else 0
    if isinstance(header, nib.Nifti1Header):
        code = int(header["xyzt_units"])
        space_unit = nib.nifti1.unit_codes.label.get(code & _SPACE_UNIT_BITS)
        time_unit = nib.nifti1.unit_codes.label.get(code & _TIME_UNIT_BITS)
        return units.millimetres(space_unit), units.seconds(step, time_unit)
    if isinstance(header, MGHHeader):
        return 1.0, units.seconds(step, "ms")
    # nibabel keeps MINC's units only in this private list of the axes, which starts with time.
    minc_axes = getattr(getattr(image.dataobj, "minc_file", None), "_dims", None)
    if minc_axes:
        step = getattr(minc_axes[0], "step", 0) if len(minc_axes) == 4 else 0
        unit_mm = units.millimetres(getattr(minc_axes[-1], "units", ""))
        return unit_mm, units.seconds(step, getattr(minc_axes[0], "units", ""))
    return 1.0, units.seconds(step, "s")
