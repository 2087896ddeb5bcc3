"""Images as ANTs reads and writes them. ITK's geometry decides which voxels are fitted."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from mbfc.errors import naming, require
from mbfc.io.formats import itk_formats, names
from mbfc.io.formats.dicom.detect import is_dicom
from mbfc.io.formats.itk_formats import ItkHeader, from_image, read_image
from mbfc.io.masks import aligned
from mbfc.io.read_write import check_written, read_scan, reading, write_scan
from mbfc.io.scan import Scan


def read(path: Path, dimensions: int | None) -> tuple[Scan, list[str]]:
    """Read that many axes, and the first slice or volume of any others. Also return warnings."""
    with reading(path):
        if dimensions in (None, 3) and (plain := _plain_volume(path)):
            return plain, []
        image = _image(path)
        require(
            image.GetNumberOfComponentsPerPixel() == 1, "N4 needs one value per voxel. Extract one."
        )
        has = image.GetDimension()
        wanted = dimensions or min(has, 3)
        dropped = np.prod(image.GetSize()[wanted:]) > 1
        if has > wanted:
            size = [*image.GetSize()[:wanted], *[0] * (has - wanted)]
            image = sitk.Extract(
                image, size, [0] * has, sitk.ExtractImageFilter.DIRECTIONCOLLAPSETOGUESS
            )
        require(has >= wanted, f"it has {has} axes, but is read with {wanted}. Pass -d {has}.")
        note = f"{path} has {has} axes, so only its first {wanted}D part is used, as in ANTs."
        return from_image(image, path), [note] * bool(dropped)


def _plain_volume(path: Path) -> Scan | None:
    """Read an ordinary NIfTI volume once, and ask ITK only for its geometry."""
    if names.suffix_of(path) not in names.NIFTI:
        return None
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
    except RuntimeError:
        return None
    if reader.GetDimension() != 3 or reader.GetNumberOfComponents() != 1:
        return None
    scan = read_scan(path)
    # ITK has its own way with voxels that are not finite.
    if (
        scan.data.shape != reader.GetSize()
        or not np.isfinite([scan.data.min(), scan.data.max()]).all()
    ):
        return None
    header = ItkHeader(reader.GetOrigin(), reader.GetSpacing(), reader.GetDirection())
    return Scan(scan.data, header.affine(), str(path), header, path, scan_type=scan.scan_type)


def _image(path: Path) -> sitk.Image:
    """Take ITK's reading where it has a right one, and else that of ``mbfc correct``."""
    from mbfc.io.formats.tiff import TiffHeader

    suffix = names.suffix_of(path)
    packed_pair = suffix == ".hdr" and not names.files_of(path)[1].exists()  # With an .img.gz.
    if packed_pair or suffix in (*names.NRRD, *names.METAIMAGE) or not (suffix or is_dicom(path)):
        return read_image(path)
    scan = read_scan(path)  # ITK would fill a truncated file with zeros, and say nothing.
    if not isinstance(scan.header, TiffHeader):  # ITK takes channels for slices.
        with suppress(RuntimeError):  # It refuses a shear, and DICOM or MGZ under some names.
            image = read_image(path)
            if image.GetNumberOfComponentsPerPixel() == 1 or scan.data.ndim > image.GetDimension():
                return image
    return itk_formats.to_image(scan.data, scan)


def read_beside(path: Path, scan: Scan) -> np.ndarray:
    """Read a mask or weights, which must lie on the scan's grid."""
    other, _ = read(path, scan.data.ndim)
    with naming(path):
        if scan.data.ndim < 4:
            return scan.spatial(aligned(other, scan, way_out="Resample it onto the input."))
        require(
            other.data.shape == scan.data.shape,
            f"its shape is {other.data.shape}, not {scan.data.shape}.",
        )
        return other.data


def first_samples(
    header: ItkHeader, shape: list[int], before: list[int], factors: list[int]
) -> list[int]:
    """Return the voxel that ITK's shrink filter keeps first along each axis of the padded image.

    The filter rounds after a trip through physical space, so a tie depends on the header's last
    bits. This makes the same trip with ITK's own arithmetic. Padding has negative indices there.
    """
    fine, coarse = (sitk.Image([1] * len(shape), sitk.sitkUInt8) for _ in range(2))
    size, start, factor = np.array(shape), -np.array(before), np.array(factors)
    coarse_size, coarse_start = np.maximum(size // factor, 1), -(-start // factor)
    middles = []
    for image, step, middle in (
        (fine, 1, start + (size - 1) / 2),
        (coarse, factor, coarse_start + (coarse_size - 1) / 2),
    ):
        image.SetOrigin(header.origin)
        image.SetDirection(header.direction)
        image.SetSpacing((np.array(header.spacing) * step).tolist())
        middles.append(np.array(image.TransformContinuousIndexToPhysicalPoint(middle.tolist())))
    coarse.SetOrigin((header.origin + (middles[0] - middles[1])).tolist())
    first = fine.TransformPhysicalPointToIndex(
        coarse.TransformIndexToPhysicalPoint(coarse_start.tolist())
    )
    return (np.maximum(first, coarse_start * factor) - start).tolist()


def write(values: np.ndarray, like: Scan, path: Path) -> list[str]:
    """Write float32 under a fresh header with ITK's geometry."""
    header = like.header
    bare = Scan(
        like.data,
        like.affine,
        like.name,
        ItkHeader(header.origin, header.spacing, header.direction),
        step_s=like.step_s,
    )
    axes = np.reshape(header.direction, (values.ndim, -1))
    sheared = not np.allclose(axes.T @ axes, np.eye(values.ndim), atol=1e-4)
    if names.suffix_of(path) in names.NIFTI and values.ndim != 3 and not sheared:
        warnings = itk_formats.write(values, bare, path)
        check_written(path)
        return warnings
    return write_scan(values, bare, path)
