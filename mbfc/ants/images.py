"""Images as ANTs reads and writes them.

The geometry is ITK's, because it decides which voxels are fitted. The voxels are read or checked by
mbfc's own readers, because ITK fills a truncated file with zeros and says nothing.
"""

from contextlib import suppress
from dataclasses import replace
from math import prod
from pathlib import Path

import nibabel as nib
import numpy as np
import SimpleITK as sitk

from mbfc.errors import MbfcError, naming, require
from mbfc.io.compression import codec_of
from mbfc.io.formats import itk_files, itk_images, names
from mbfc.io.formats.detect import Format, format_of
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.formats.itk_images import ItkHeader
from mbfc.io.masks import aligned
from mbfc.io.read_write import check_written, read_scan, reading, write_scan
from mbfc.io.scan import Scan

# Axes whose directions are further than this from right angles are sheared, which ITK refuses.
_SHEAR_TOLERANCE = 1e-4


def read(path: Path, *, dimensions: int | None) -> tuple[Scan, list[str]]:
    """Read a scan with ``dimensions`` axes, by default at most three, and return any warnings too.

    Of any further axis, only the first slice or volume is taken.
    """
    with reading(path):
        image = _read_whole(path)
        warnings = []
        if isinstance(image, Scan):
            warnings = [f"{path}: {warning}" for warning in image.warnings]
            if image.data.ndim == (dimensions or min(image.data.ndim, 3)):
                return image, warnings
            image = itk_images.to_image(image.data, image)
        scan, more_warnings = _first_part(image, path, dimensions)
        return scan, warnings + more_warnings


def _first_part(image: sitk.Image, path: Path, dimensions: int | None) -> tuple[Scan, list[str]]:
    require(
        image.GetNumberOfComponentsPerPixel() == 1, "N4 needs one value per voxel. Extract one."
    )
    stored_axes = image.GetDimension()
    wanted_axes = dimensions or min(stored_axes, 3)
    require(
        stored_axes >= wanted_axes,
        f"it has {stored_axes} axes, but is read with {wanted_axes}. Pass -d {stored_axes}.",
    )
    warnings = []
    if prod(image.GetSize()[wanted_axes:]) > 1:
        warnings.append(
            f"{path} has {stored_axes} axes, so only its first {wanted_axes}D part is used, "
            "as in ANTs."
        )
    if stored_axes > wanted_axes:
        # A length of 0 tells ITK to drop that axis.
        size = [n if axis < wanted_axes else 0 for axis, n in enumerate(image.GetSize())]
        guess_direction = sitk.ExtractImageFilter.DIRECTIONCOLLAPSETOGUESS
        image = sitk.Extract(image, size, [0] * stored_axes, guess_direction)
    return itk_images.from_image(image, path=path), warnings


def _read_whole(path: Path) -> Scan | sitk.Image:
    """Take ITK's reading where it has a right one, and else that of ``mbfc correct``.

    NIfTI comes as a scan, which spares copying its voxels into ITK and out again.
    """
    from mbfc.io.formats.tiff import TiffHeader

    if is_dicom(path):
        return _read_dicom(path)
    only_itk_knows_it = not names.suffix_of(path)
    if only_itk_knows_it or format_of(path) in (Format.NRRD, Format.METAIMAGE):
        return itk_files.read_image(path)
    scan = read_scan(path)
    if isinstance(scan.header, nib.Nifti1Header) and prod(scan.data.shape[4:]) == 1:
        return _with_geometry_of_itk(scan, path) or itk_images.to_image(scan.data, scan)
    # ITK would take a stack's channels for slices, and compressed bytes for voxels.
    if not isinstance(scan.header, TiffHeader) and not _is_packed_under_plain_name(path):
        with suppress(RuntimeError):  # It refuses a shear, and formats such as MGZ.
            image = itk_files.read_image(path)
            is_colour = image.GetNumberOfComponentsPerPixel() > 1
            if not is_colour or scan.data.ndim > image.GetDimension():
                return image
    return itk_images.to_image(scan.data, scan)


def _read_dicom(path: Path) -> sitk.Image:
    """ITK takes frames as they are stored, so its reading counts only where it agrees with ours."""
    scan = read_scan(path)
    with suppress(RuntimeError, MbfcError):  # ITK refuses the file, or finds another grid.
        image = itk_files.read_image(path)
        is_scalar = image.GetNumberOfComponentsPerPixel() == 1
        if is_scalar and _is_same_volume(itk_images.from_image(image), scan):
            return image
    return itk_images.to_image(scan.data, scan)


def _is_same_volume(by_itk: Scan, scan: Scan) -> bool:
    """Compare two readings, whose axes may be in another order and whose values may be scaled."""
    # Where a file states no position, each reader makes one up and keeps the stored order.
    has_position = any(by_itk.header.origin)
    values = aligned(by_itk, scan) if has_position else by_itk.series[..., 0]
    if values[..., np.newaxis].shape != scan.series.shape:
        return False
    return np.allclose(_from_0_to_1(values), _from_0_to_1(scan.series[..., 0]), atol=1e-4)


def _from_0_to_1(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / (np.ptp(values) or 1)


def _is_packed_under_plain_name(path: Path) -> bool:
    if format_of(path) is not Format.PAIR:
        return False
    _, data_file = names.header_and_data_file(path)
    with data_file.open("rb") as stream:
        return codec_of(stream) != "none" and data_file.suffix.lower() != ".gz"


def _with_geometry_of_itk(scan: Scan, path: Path) -> Scan | None:
    """Return a NIfTI scan as ITK would see it, or ``None`` if ITK refuses its header or name."""
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
    except RuntimeError:
        return None
    if reader.GetNumberOfComponents() != 1 or prod(reader.GetSize()) != scan.data.size:
        return None
    values = scan.data.reshape(reader.GetSize(), order="F")  # ITK drops last axes of length 1.
    if not np.isfinite([values.min(), values.max()]).all():
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)  # As ITK's reader does.
    header = ItkHeader.geometry_of(reader)
    return replace(
        scan, data=values, affine=header.affine(), header=header, unit_mm=1.0, step_s=header.step_s
    )


def read_on_grid(path: Path, scan: Scan) -> np.ndarray:
    """Read a mask or weights, which must lie on the scan's grid, as an array of its shape."""
    other, _ = read(path, dimensions=scan.data.ndim)
    with naming(path):
        if scan.data.ndim < 4:
            return scan.spatial(aligned(other, scan, way_out="Resample it onto the input."))
        require(
            other.data.shape == scan.data.shape,
            f"its shape is {other.data.shape}, not {scan.data.shape}.",
        )
        return other.data


def write(values: np.ndarray, like: Scan, path: Path) -> list[str]:
    """Write float32 under a fresh header with ITK's geometry, and return any warnings."""
    header = ItkHeader(like.header.origin, like.header.spacing, like.header.direction)
    bare_scan = Scan(like.data, like.affine, like.name, header, step_s=like.step_s)
    directions = np.reshape(header.direction, (values.ndim, values.ndim))
    is_sheared = not np.allclose(
        directions.T @ directions, np.eye(values.ndim), atol=_SHEAR_TOLERANCE
    )
    # Only ITK's own writer fills in the header of a slice or a series as ANTs does.
    if names.suffix_of(path) in names.NIFTI and values.ndim != 3 and not is_sheared:
        warnings = itk_files.write(values, bare_scan, path)
        check_written(path)
        return warnings
    return write_scan(values, bare_scan, path)
