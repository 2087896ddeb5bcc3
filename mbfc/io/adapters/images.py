"""Files, and the images of nibabel, SimpleITK and ITK."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.backend.arrays import Array, to_numpy
from mbfc.errors import naming, require
from mbfc.io.adapters.base import ImageAdapter, with_type_of_its_file
from mbfc.io.discovery import header_kinds
from mbfc.io.discovery.entry import Entry
from mbfc.io.gradients import fsl_directions
from mbfc.io.read_write import read_scan, reading
from mbfc.io.scan import COMPLEX, Scan, as_float32, as_grey

# Makes the caller's kind of image from voxels, their scan, and whether they are a field or a mask.
_ImageMaker = Callable[[np.ndarray, Scan, bool], Any]


def from_file(source: Path | Entry) -> ImageAdapter:
    """Read a scan, whose results will be nibabel images."""
    return _adapter(read_scan(source), _to_nibabel)


def from_nibabel(image: Any) -> ImageAdapter:
    """Take a nibabel image, whose voxels may still be on disk."""
    from mbfc.io.formats import nibabel_reading

    file_name = image.get_filename()
    is_on_disk = file_name and not image.in_memory
    with naming(file_name or "the image"):
        with reading(Path(file_name)) if is_on_disk else nullcontext():
            scan = nibabel_reading.from_image(image)
        return _adapter(with_type_of_its_file(scan), _to_nibabel)


def from_simpleitk(image: Any) -> ImageAdapter:
    """Take a ``SimpleITK.Image``."""
    from mbfc.io.formats import itk_images

    def to_simpleitk(data: np.ndarray, scan: Scan, is_map: bool) -> Any:
        return itk_images.to_image(data, scan)

    return _adapter(itk_images.from_image(image), to_simpleitk)


def from_itk(image: Any) -> ImageAdapter:
    """Take an ``itk.Image``."""
    from mbfc.io.formats.itk_images import ItkHeader

    itk = sys.modules["itk"]  # It is optional, and the caller has imported it.
    values = itk.array_from_image(image)
    if image.GetNumberOfComponentsPerPixel() > 1:
        values = as_grey(values)
    direction = tuple(itk.array_from_matrix(image.GetDirection()).flat)
    header = ItkHeader(tuple(image.GetOrigin()), tuple(image.GetSpacing()), direction)
    metadata = image.GetMetaDataDictionary()
    keys = {key: metadata[key] for key in header_kinds.KEYS if metadata.HasKey(key)}
    scan_type = header_kinds.by_keys(keys)
    scan = Scan(as_float32(values.T), header.affine(), "the image", header, scan_type=scan_type)
    return _adapter(scan, _to_itk)


def _adapter(scan: Scan, make_image: _ImageMaker) -> ImageAdapter:
    require(not np.iscomplexobj(scan.data), COMPLEX)

    def wrap(values: Array, is_map: bool) -> Any:
        shape = scan.data.shape[:3] if is_map else scan.data.shape
        data = to_numpy(values).reshape(shape, order="F")
        if data.dtype == bool:  # None of the libraries has such voxels.
            data = data.astype(np.uint8)
        return make_image(data, scan, is_map)

    return ImageAdapter(scan, scan.series, wrap)


def _to_nibabel(data: np.ndarray, scan: Scan, is_map: bool) -> Any:
    from mbfc.io.formats import nibabel_writing

    image = nibabel_writing.to_image(data, scan, derived=is_map)
    if scan.bvecs is not None and not is_map:  # The new header has no place for them.
        image.extra["bvals"] = scan.bvals
        image.extra["bvecs"] = fsl_directions(scan.bvecs, scan.grid)
    return image


def _to_itk(data: np.ndarray, scan: Scan, is_map: bool) -> Any:
    from mbfc.io.formats.itk_images import header_for

    itk = sys.modules["itk"]
    header = header_for(scan, data.ndim)
    image = itk.image_from_array(np.ascontiguousarray(data.T))
    image.SetOrigin(header.origin)
    image.SetSpacing(header.spacing)
    image.SetDirection(itk.matrix_from_array(np.reshape(header.direction, (data.ndim, -1))))
    return image
