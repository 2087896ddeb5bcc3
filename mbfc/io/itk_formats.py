"""NRRD, MetaImage and 2D pictures, through SimpleITK."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from mbfc.errors import require
from mbfc.io.formats import PICTURES, suffix_of
from mbfc.io.geometry import LPS_TO_RAS, voxel_sizes
from mbfc.io.scan import COLOUR, Scan, as_float32, check_size


@dataclass(frozen=True)
class ItkHeader:
    """ITK's geometry in LPS, its key-value pairs, and how the voxels were stored."""

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    direction: tuple[float, ...]
    metadata: dict[str, str] = field(default_factory=dict)
    dtype: str = "float32"
    vector: bool = False

    @classmethod
    def from_affine(cls, affine: np.ndarray, ndim: int) -> "ItkHeader":
        """Describe the first ``ndim`` axes of an RAS affine."""
        lps, spacing = LPS_TO_RAS @ affine, voxel_sizes(affine)
        direction = np.eye(4)
        direction[:3, :3] = lps[:3, :3] / spacing
        if abs(np.linalg.det(direction[:ndim, :ndim])) < 1e-6:  # A slice that is not axial.
            direction = np.eye(4)
        origin = (*lps[:3, 3], 0.0)
        return cls(origin[:ndim], (*spacing, 1.0)[:ndim], tuple(direction[:ndim, :ndim].flat))

    def affine(self) -> np.ndarray:
        """Return the RAS affine of the first three axes."""
        ndim = len(self.spacing)
        kept = min(ndim, 3)
        lps = np.eye(4)
        lps[:kept, :kept] = (np.reshape(self.direction, (ndim, ndim)) * self.spacing)[:kept, :kept]
        lps[:kept, 3] = self.origin[:kept]
        return LPS_TO_RAS @ lps


def read_image(path: Path) -> sitk.Image:
    """Read a file, checking its header's claim first."""
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    check_size((*reader.GetSize(), reader.GetNumberOfComponents()))
    require(reader.GetNumberOfComponents() == 1 or suffix_of(path) not in PICTURES, COLOUR)
    return reader.Execute()


def from_image(image: sitk.Image, path: Path | None = None) -> Scan:
    """Take a SimpleITK image. The components of a vector image are the volumes of a series."""
    values = sitk.GetArrayFromImage(image)
    metadata = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}
    vector = values.ndim > image.GetDimension()
    if vector:
        rgb = values.dtype == np.uint8 and values.shape[-1] in (3, 4)
        require(image.GetDimension() == 3 and not rgb, COLOUR)
        values = np.moveaxis(values, -1, 0)
    header = ItkHeader(
        image.GetOrigin(),
        image.GetSpacing(),
        image.GetDirection(),
        metadata,
        values.dtype.name,
        vector,
    )
    return Scan(as_float32(values.T), header.affine(), str(path or "the image"), header, path)


def header_for(like: Scan, ndim: int) -> ItkHeader:
    """Return the scan's own header if it fits voxels with ``ndim`` axes, or else its geometry."""
    header = like.header
    if isinstance(header, ItkHeader) and len(header.spacing) + header.vector == ndim:
        return header
    return ItkHeader.from_affine(like.grid, ndim)


def to_image(data: np.ndarray, like: Scan) -> sitk.Image:
    """Wrap voxels in the scan's geometry and metadata."""
    require(data.ndim <= 4, f"this format holds at most 4 axes, not {data.ndim}. Write NIfTI.")
    header = header_for(like, data.ndim)
    values = np.moveaxis(data.T, 0, -1) if header.vector else data.T
    image = sitk.GetImageFromArray(np.ascontiguousarray(values), isVector=header.vector)
    image.SetOrigin(header.origin)
    image.SetSpacing(header.spacing)
    image.SetDirection(header.direction)
    for key, value in header.metadata.items():
        if value.isprintable():
            image.SetMetaData(key, value)
    return image


def write(data: np.ndarray, like: Scan, path: Path) -> list[str]:
    """Write voxels, and return what the user should know about how they were stored."""
    suffix, warnings = suffix_of(path), []
    if suffix in PICTURES:
        data = data.squeeze() if data.ndim > 2 else data
    if suffix == ".png" and data.dtype != np.uint8:
        require(
            np.isfinite(data).all() and data.min() >= 0,
            "PNG cannot hold negative, NaN or infinite voxels. Write .tif.",
        )
        dtype = np.dtype("uint8" if getattr(like.header, "dtype", "") == "uint8" else "uint16")
        ceiling, peak = np.iinfo(dtype).max, float(data.max())
        if peak > ceiling + 0.5 or not np.array_equal(like.data, like.data.round()):
            data = data * (ceiling / peak)
            warnings.append(
                f"values were multiplied by {ceiling / peak:.4g} to fit PNG's {dtype}. "
                "Write .tif to keep them."
            )
        data = data.round().astype(dtype)
    sitk.WriteImage(to_image(data, like), str(path), suffix == ".nrrd", 1)
    return warnings
