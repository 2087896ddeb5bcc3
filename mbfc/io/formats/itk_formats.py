"""NRRD, MetaImage and 2D pictures, through SimpleITK."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from mbfc.errors import require
from mbfc.io import gradients
from mbfc.io.discovery import header_kinds
from mbfc.io.formats import metaimage, nrrd, units
from mbfc.io.formats.detached import detach, read_header
from mbfc.io.formats.names import METAIMAGE, NRRD, PICTURES, suffix_of
from mbfc.io.geometry import LPS_TO_RAS, voxel_sizes
from mbfc.io.scan import COLOUR, Scan, as_float32, as_grey, check_size

_TOO_MANY_AXES = "this format holds at most 4 axes. Write NIfTI."


@dataclass(frozen=True)
class ItkHeader:
    """ITK's geometry in LPS, its key-value pairs, and how the voxels were stored.

    ``frame`` is NRRD's measurement frame, which takes the gradients in the keys to LPS.
    """

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    direction: tuple[float, ...]
    metadata: dict[str, str] = field(default_factory=dict)
    dtype: str = "float32"
    vector: bool = False
    frame: np.ndarray | None = None

    @classmethod
    def from_affine(cls, affine: np.ndarray, ndim: int, step: float = 1.0) -> "ItkHeader":
        """Describe the first ``ndim`` axes of an RAS affine."""
        lps, spacing = LPS_TO_RAS @ affine, voxel_sizes(affine)
        direction = np.eye(4)
        direction[:3, :3] = lps[:3, :3] / spacing
        if abs(np.linalg.det(direction[:ndim, :ndim])) < 1e-6:  # A slice that is not axial.
            direction = np.eye(4)
        origin = (*lps[:3, 3], 0.0)
        return cls(origin[:ndim], (*spacing, step)[:ndim], tuple(direction[:ndim, :ndim].flat))

    def affine(self) -> np.ndarray:
        """Return the RAS affine of the first three axes."""
        ndim = len(self.spacing)
        kept = min(ndim, 3)
        lps = np.eye(4)
        lps[:kept, :kept] = (np.reshape(self.direction, (ndim, ndim)) * self.spacing)[:kept, :kept]
        lps[:kept, 3] = self.origin[:kept]
        return LPS_TO_RAS @ lps

    def image(self, values: np.ndarray) -> sitk.Image:
        """Wrap an array in SimpleITK's axis order."""
        image = sitk.GetImageFromArray(values, isVector=self.vector)
        image.SetOrigin(self.origin)
        image.SetSpacing(self.spacing)
        image.SetDirection(self.direction)
        for key, value in self.metadata.items():
            if value.isprintable():
                image.SetMetaData(key, value)
        return image


def read(path: Path) -> Scan:
    """Read a file, with what only the text of its header tells."""
    if suffix_of(path) in PICTURES:
        return from_image(read_image(path), path)
    text, image = read_header(path), read_image(path)
    unit_mm = nrrd.unit_mm(text) * units.millimetres(text.fields.get("DistanceUnits"))
    if unit_mm != 1:
        factors = [unit_mm] * 3 + [1] * 2
        image.SetOrigin([v * f for v, f in zip(image.GetOrigin(), factors, strict=False)])
        image.SetSpacing([v * f for v, f in zip(image.GetSpacing(), factors, strict=False)])
        image.EraseMetaData("ITK_VoxelUnits")
    scan = from_image(image, path, nrrd.measurement_frame(text), listed=nrrd.is_list(text))
    return replace(scan, unit_mm=unit_mm, step_s=nrrd.step_s(text) or scan.step_s)


def read_image(path: Path) -> sitk.Image:
    """Read a file, checking its header's claim first. A grey picture has one component."""
    suffix, reader = suffix_of(path), sitk.ImageFileReader()
    if suffix in (*NRRD, *METAIMAGE):
        read_header(path)  # ITK crashes on some of what this refuses.
        reader.SetImageIO("NrrdImageIO" if suffix in NRRD else "MetaImageIO")
    elif suffix == ".png" and (grey := _grey_with_alpha(path)):
        return grey
    elif suffix in PICTURES:  # ITK goes by the content, and its HDF5 reader may open other files.
        kind = reader.GetImageIOFromFileName(str(path))
        require(kind != "HDF5ImageIO", "this is HDF5, not a picture. Convert it to NIfTI.")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    size, components = reader.GetSize(), reader.GetNumberOfComponents()
    bits = re.search(r"\d+", sitk.GetPixelIDValueAsString(reader.GetPixelID()))
    check_size((*size, components), itemsize=int(bits[0]) // 8 if bits else 4)
    if suffix in METAIMAGE:
        shape = (*size[::-1], *[components] * (components > 1))
        return _placed(metaimage.read_voxels(path, shape), reader, vector=components > 1)
    image = reader.Execute()
    if suffix in PICTURES and image.GetNumberOfComponentsPerPixel() > 1:
        return _placed(as_grey(sitk.GetArrayViewFromImage(image)), image, vector=False)
    return image


def _grey_with_alpha(path: Path) -> sitk.Image | None:
    """Read the one kind of grey PNG for which SimpleITK has no pixel type."""
    with path.open("rb") as stream:
        if stream.read(26)[24:] != b"\x08\x04":  # The bit depth and the colour type.
            return None
    from PIL import Image

    with Image.open(path) as picture:
        return sitk.GetImageFromArray(as_grey(np.asarray(picture)))


def _placed(
    values: np.ndarray, like: sitk.Image | sitk.ImageFileReader, vector: bool
) -> sitk.Image:
    geometry = (like.GetOrigin(), like.GetSpacing(), like.GetDirection())
    return ItkHeader(*geometry, _metadata(like), vector=vector).image(values)


def _metadata(image: sitk.Image | sitk.ImageFileReader) -> dict[str, str]:
    pairs = ((key, image.GetMetaData(key)) for key in image.GetMetaDataKeys() if key.isprintable())
    return {key: value for key, value in pairs if "UNKNOWN_PRINT_CHARACTERISTICS" not in value}


def from_image(
    image: sitk.Image,
    path: Path | None = None,
    frame: np.ndarray | None = None,
    listed: bool = False,
) -> Scan:
    """Take a SimpleITK image. Its components are the volumes of a series, unless they are colours.

    Args:
        image: The voxels, geometry and keys.
        path: Its file.
        frame: Its measurement frame.
        listed: Its header says that the components are volumes.
    """
    values, metadata = sitk.GetArrayFromImage(image), _metadata(image)
    vector = values.ndim > image.GetDimension()
    listed = listed or gradients.has_table(metadata)
    rgb = values.dtype == np.uint8 and values.shape[-1] in (3, 4) and not listed
    if vector and (rgb or image.GetDimension() == 2):
        values, vector = as_grey(values), False
    elif vector:
        require(image.GetDimension() == 3, COLOUR)
        values = np.moveaxis(values, -1, 0)
    spacing = image.GetSpacing()
    header = ItkHeader(
        image.GetOrigin(), spacing, image.GetDirection(), metadata, values.dtype.name, vector, frame
    )
    bvals, bvecs = gradients.from_keys(metadata, len(values) if values.ndim == 4 else 1, frame)
    return Scan(
        as_float32(values.T),
        header.affine(),
        str(path or "the image"),
        header,
        path,
        bvals,
        bvecs=bvecs,
        scan_type=header_kinds.by_keys(metadata),
        step_s=units.seconds(spacing[3]) if len(spacing) > 3 else None,
    )


def header_for(like: Scan, ndim: int) -> ItkHeader:
    """Return the scan's own header if it fits voxels with ``ndim`` axes, or else its geometry."""
    header = like.header
    if isinstance(header, ItkHeader) and len(header.spacing) + header.vector == ndim:
        return header
    return ItkHeader.from_affine(like.grid, ndim, like.step_s or 1.0)


def to_image(data: np.ndarray, like: Scan) -> sitk.Image:
    """Wrap voxels in the scan's geometry and metadata."""
    require(data.ndim <= 4, _TOO_MANY_AXES)
    header = header_for(like, data.ndim)
    values = np.moveaxis(data.T, 0, -1) if header.vector else data.T
    return header.image(np.ascontiguousarray(values))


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
    if suffix not in (*NRRD, *METAIMAGE):
        sitk.WriteImage(to_image(data, like), str(path), False, 1)
        return warnings
    # ITK takes parts of a name for a pattern, and changes its ending. So it gets a plain one.
    attached = path.with_name(".voxels" + (".nrrd" if suffix in NRRD else ".mha"))
    _write_attached(data, like, attached, suffix)
    if suffix in (".nhdr", ".mhd"):
        detach(attached, path)
    else:
        attached.replace(path)
    return warnings


def _write_attached(data: np.ndarray, like: Scan, path: Path, suffix: str) -> None:
    require(data.ndim <= 4, _TOO_MANY_AXES)
    header = header_for(like, data.ndim)
    keeps_frame = suffix in NRRD and gradients.has_table(header.metadata)
    whole = data.shape == like.data.shape
    if like.bvals is not None and like.bvecs is not None and whole and not keeps_frame:
        keys = {k: v for k, v in header.metadata.items() if not k.startswith("DWMRI_")}
        keys |= gradients.to_keys(like.bvals, like.bvecs)
        header = replace(header, metadata=keys, frame=np.eye(3))
    series = data.ndim == 4 and (like.step_s or not header.vector)
    if suffix in NRRD and (series or header.frame is not None) and not np.iscomplexobj(data):
        nrrd.write(
            data,
            like.grid,
            path,
            keys=header.metadata,
            frame=header.frame,
            step=like.step_s,
            interleaved=header.vector,
            compress=suffix == ".nrrd",
        )
        return
    if series and header.vector:  # Components have no spacing.
        header = replace(
            ItkHeader.from_affine(like.grid, 4, like.step_s or 1), metadata=header.metadata
        )
    sitk.WriteImage(to_image(data, replace(like, header=header)), str(path), suffix == ".nrrd", 1)
