"""The images of nibabel, SimpleITK and ITK."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mbfc.backend.arrays import Array, to_numpy
from mbfc.errors import require
from mbfc.io.adapters.base import ImageAdapter
from mbfc.io.discovery import header_kinds
from mbfc.io.gradients import fsl_directions
from mbfc.io.scan import COMPLEX, Scan, as_float32, as_grey


def from_scan(scan: Scan, build: Callable[[np.ndarray, Scan, bool], Any]) -> ImageAdapter:
    """Take a scan whose results ``build`` turns into the caller's kind."""
    require(not np.iscomplexobj(scan.data), COMPLEX)

    def wrap(values: Array, alone: bool) -> Any:
        data = to_numpy(values).reshape(scan.data.shape[: 3 if alone else None], order="F")
        return build(data.astype(np.uint8) if data.dtype == bool else data, scan, alone)

    return ImageAdapter(scan, scan.series, wrap)


def to_nibabel(data: np.ndarray, scan: Scan, derived: bool) -> Any:
    """Return a nibabel image with the scan's header."""
    from mbfc.io.formats import nibabel_formats

    image = nibabel_formats.to_image(data, scan, derived=derived)
    if scan.bvecs is not None and not derived:  # The new header has no place for them.
        image.extra |= {"bvals": scan.bvals, "bvecs": fsl_directions(scan.bvecs, scan.grid)}
    return image


def itk_scan(image: Any) -> Scan:
    """Read an ``itk.Image``."""
    from mbfc.io.formats.itk_formats import ItkHeader

    itk = sys.modules["itk"]
    values = itk.array_from_image(image)
    values = as_grey(values) if image.GetNumberOfComponentsPerPixel() > 1 else values
    direction = tuple(itk.array_from_matrix(image.GetDirection()).flat)
    header = ItkHeader(tuple(image.GetOrigin()), tuple(image.GetSpacing()), direction)
    keys = image.GetMetaDataDictionary()
    scan_type = header_kinds.by_keys(
        {key: keys[key] for key in header_kinds.KEYS if keys.HasKey(key)}
    )
    return Scan(as_float32(values.T), header.affine(), "the image", header, scan_type=scan_type)


def to_itk(data: np.ndarray, scan: Scan, derived: bool) -> Any:
    """Return an ``itk.Image`` with the scan's geometry."""
    from mbfc.io.formats.itk_formats import header_for

    itk, header = sys.modules["itk"], header_for(scan, data.ndim)
    image = itk.image_from_array(np.ascontiguousarray(data.T))
    image.SetOrigin(header.origin)
    image.SetSpacing(header.spacing)
    image.SetDirection(itk.matrix_from_array(np.reshape(header.direction, (data.ndim, -1))))
    return image
