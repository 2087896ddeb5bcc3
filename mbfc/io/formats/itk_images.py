"""Between SimpleITK's images in memory and scans.

ITK measures in LPS, and its arrays list the axes in reverse: (volume, z, y, x). The components of a
vector image come last.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from mbfc.errors import require
from mbfc.io import gradient_keys, units
from mbfc.io.discovery import header_kinds
from mbfc.io.geometry import LPS_TO_RAS, voxel_sizes
from mbfc.io.scan import COLOUR, Scan, as_float32, as_grey

# A direction matrix with a smaller determinant cannot be inverted, and ITK refuses it.
_LEAST_DETERMINANT = 1e-6


@dataclass(frozen=True)
class ItkHeader:
    """What ITK knows of an image besides its voxels.

    Attributes:
        origin: The first voxel's position, with a number for each axis.
        spacing: The voxel size along each axis.
        direction: The matrix whose columns are the axes' directions, row by row.
        metadata: Free key-value pairs.
        dtype: How the voxels were stored.
        vector: The volumes of a series are the components of each voxel, not a fourth axis.
        frame: NRRD's measurement frame, which takes the gradients in ``metadata`` to LPS.
    """

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    direction: tuple[float, ...]
    metadata: dict[str, str] = field(default_factory=dict)
    dtype: str = "float32"
    vector: bool = False
    frame: np.ndarray | None = None

    @classmethod
    def geometry_of(cls, image: sitk.Image | sitk.ImageFileReader) -> "ItkHeader":
        """Take only the geometry of an image, or of a file whose header a reader has read."""
        return cls(image.GetOrigin(), image.GetSpacing(), image.GetDirection())

    @classmethod
    def from_affine(cls, affine: np.ndarray, ndim: int, *, step_s: float | None) -> "ItkHeader":
        """Describe the first ``ndim`` axes of an RAS affine. A fourth axis is time."""
        lps = LPS_TO_RAS @ affine
        sizes = voxel_sizes(affine)
        direction = np.eye(4)
        direction[:3, :3] = lps[:3, :3] / sizes
        direction = direction[:ndim, :ndim]
        if abs(np.linalg.det(direction)) < _LEAST_DETERMINANT:  # A 2D slice that is not axial.
            direction = np.eye(ndim)
        origin = (*lps[:3, 3], 0.0)
        spacing = (*sizes, step_s or 1.0)
        return cls(origin[:ndim], spacing[:ndim], tuple(direction.flat))

    @property
    def ndim(self) -> int:
        """The number of axes in the scan's array."""
        return len(self.spacing) + 1 if self.vector else len(self.spacing)

    @property
    def step_s(self) -> float | None:
        """The spacing of the fourth axis, if there is one."""
        return units.seconds(self.spacing[3]) if len(self.spacing) > 3 else None

    def affine(self) -> np.ndarray:
        """Return the RAS affine of the first three axes."""
        axis_count = len(self.spacing)
        columns = np.reshape(self.direction, (axis_count, axis_count)) * self.spacing
        spatial = min(axis_count, 3)
        lps = np.eye(4)
        lps[:spatial, :spatial] = columns[:spatial, :spatial]
        lps[:spatial, 3] = self.origin[:spatial]
        return LPS_TO_RAS @ lps

    def image(self, values: np.ndarray) -> sitk.Image:
        """Return an image with this header, from an array in ITK's axis order."""
        image = sitk.GetImageFromArray(values, isVector=self.vector)
        image.SetOrigin(self.origin)
        image.SetSpacing(self.spacing)
        image.SetDirection(self.direction)
        for key, value in self.metadata.items():
            if value.isprintable():  # SimpleITK cannot take back what was not valid UTF-8.
                image.SetMetaData(key, value)
        return image


def header_keys_of(image: sitk.Image | sitk.ImageFileReader) -> dict[str, str]:
    """Return the key-value pairs that are text."""
    metadata = {}
    for key in image.GetMetaDataKeys():
        if key.isprintable():
            value = image.GetMetaData(key)
            if "UNKNOWN_PRINT_CHARACTERISTICS" not in value:  # How ITK prints a matrix.
                metadata[key] = value
    return metadata


def from_image(
    image: sitk.Image,
    *,
    path: Path | None = None,
    frame: np.ndarray | None = None,
    is_list: bool = False,
) -> Scan:
    """Take a SimpleITK image. Its components are the volumes of a series, unless they are colours.

    Args:
        image: The voxels, geometry and keys.
        path: Its file.
        frame: Its measurement frame.
        is_list: Its header says that the components are volumes.
    """
    values = sitk.GetArrayFromImage(image)
    metadata = header_keys_of(image)
    is_vector = values.ndim > image.GetDimension()
    if is_vector:
        is_list = is_list or gradient_keys.has_table(metadata)
        looks_like_rgb = values.dtype == np.uint8 and values.shape[-1] in (3, 4) and not is_list
        if looks_like_rgb or image.GetDimension() == 2:
            values = as_grey(values)
            is_vector = False
        else:
            require(image.GetDimension() == 3, COLOUR)
            values = np.moveaxis(values, -1, 0)
    header = ItkHeader(
        image.GetOrigin(),
        image.GetSpacing(),
        image.GetDirection(),
        metadata,
        dtype=values.dtype.name,
        vector=is_vector,
        frame=frame,
    )
    volume_count = len(values) if values.ndim == 4 else 1
    bvals, bvecs = gradient_keys.from_keys(metadata, volume_count, frame=frame)
    return Scan(
        as_float32(values.T),
        header.affine(),
        str(path or "the image"),
        header,
        path,
        bvals=bvals,
        bvecs=bvecs,
        scan_type=header_kinds.by_keys(metadata),
        step_s=header.step_s,
    )


def header_for(like: Scan, ndim: int) -> ItkHeader:
    """Return the scan's own header if it fits voxels with ``ndim`` axes, or else its geometry."""
    require(ndim <= 4, "this format holds at most 4 axes. Write NIfTI.")
    if isinstance(like.header, ItkHeader) and like.header.ndim == ndim:
        return like.header
    return ItkHeader.from_affine(like.grid, ndim, step_s=like.step_s)


def to_image(data: np.ndarray, like: Scan) -> sitk.Image:
    """Wrap voxels, indexed as a scan's are, in that scan's geometry and metadata."""
    header = header_for(like, data.ndim)
    values = np.moveaxis(data.T, 0, -1) if header.vector else data.T
    return header.image(np.ascontiguousarray(values))
