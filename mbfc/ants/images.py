"""Images as ANTs reads and writes them: through ITK, whose geometry decides which voxels are fitted."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from mbfc.errors import naming, require
from mbfc.io import formats, itk_formats
from mbfc.io.files import read_scan, reading, write_scan
from mbfc.io.itk_formats import ItkHeader, from_image, read_image
from mbfc.io.masks import aligned
from mbfc.io.scan import Scan


def read(path: Path, dimensions: int | None) -> tuple[Scan, list[str]]:
    """Read with that many axes, keeping the first slice or volume of any others. Also return warnings."""
    with reading(path):
        if formats.suffix_of(path) in formats.NIFTI:
            read_scan(path)  # ITK would fill a truncated file with zeros, and say nothing.
        image = read_image(path)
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
    """Ask ITK which voxel its shrink filter keeps first along each axis of the padded image.

    It rounds after a trip through physical space, so a tie depends on the header's last bits.
    """
    ndim = len(shape)
    probe = sitk.Image(shape, sitk.sitkUInt8)
    probe.SetSpacing(header.spacing)
    probe.SetDirection(header.direction)
    probe.SetOrigin(header.origin)
    probe.SetOrigin(probe.TransformIndexToPhysicalPoint([-q for q in before]))
    first = probe.TransformPhysicalPointToIndex(sitk.Shrink(probe, factors).GetOrigin())
    return [max(first[axis], before[axis] % factors[axis]) for axis in range(ndim)]


def write(values: np.ndarray, like: Scan, path: Path) -> list[str]:
    """Write float32 under a fresh header with ITK's geometry."""
    header = like.header
    bare = Scan(
        like.data,
        like.affine,
        like.name,
        ItkHeader(header.origin, header.spacing, header.direction),
    )
    if formats.suffix_of(path) in formats.NIFTI and values.ndim != 3:
        return itk_formats.write(values, bare, path)
    return write_scan(values, bare, path)
