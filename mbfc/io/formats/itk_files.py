"""Reading and writing NRRD, MetaImage and pictures through SimpleITK.

ITK gives the geometry. Where its reader would pass over damage, the voxels are read here.
"""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from mbfc.errors import require
from mbfc.io import gradient_keys, units
from mbfc.io.compression import first_bytes, unpacked
from mbfc.io.formats import metaimage, nrrd
from mbfc.io.formats.detached import TextHeader, detach, read_header
from mbfc.io.formats.detect import PNG_SIGNATURE, Format, format_of
from mbfc.io.formats.itk_images import ItkHeader, from_image, header_for, header_keys_of, to_image
from mbfc.io.formats.names import DETACHED_HEADERS, METAIMAGE, NRRD, PICTURES, suffix_of
from mbfc.io.limits import MAX_HEADER_BYTES, MAX_TRAILING_BYTES
from mbfc.io.scan import Scan, as_grey, check_size

# Named outright, because ITK would go by the file's name.
_ITK_READERS = {Format.NRRD: "NrrdImageIO", Format.METAIMAGE: "MetaImageIO"}
_PICTURE_READERS = {PNG_SIGNATURE: "PNGImageIO", b"\xff\xd8": "JPEGImageIO", b"BM": "BMPImageIO"}
# Bytes 24 and 25 of a PNG: 8 bits, and the colour type "grey with alpha".
_PNG_GREY_WITH_ALPHA = b"\x08\x04"
_FASTEST_COMPRESSION = 1


def read(path: Path) -> Scan:
    """Read a file, with the units and gradients that only the text of its header tells."""
    image = read_image(path)
    if format_of(path) not in (Format.NRRD, Format.METAIMAGE):
        return from_image(image, path=path)
    header = read_header(path)
    # Each of the two formats has only one of these units.
    unit_mm = nrrd.unit_mm(header) * units.millimetres(header.fields.get("DistanceUnits"))
    if unit_mm != 1:
        factors = [unit_mm if axis < 3 else 1 for axis in range(image.GetDimension())]
        image.SetOrigin(np.multiply(image.GetOrigin(), factors).tolist())
        image.SetSpacing(np.multiply(image.GetSpacing(), factors).tolist())
        image.EraseMetaData("ITK_VoxelUnits")
    frame = nrrd.measurement_frame(header)
    scan = from_image(image, path=path, frame=frame, is_list=nrrd.is_list(header))
    return replace(scan, unit_mm=unit_mm, step_s=nrrd.step_s(header) or scan.step_s)


def read_image(path: Path) -> sitk.Image:
    """Read any file that ITK reads, checking its size first. A grey picture has one component."""
    file_format = format_of(path)
    if file_format is Format.NRRD:
        return _read_nrrd(path)
    if file_format is Format.METAIMAGE:
        return _read_metaimage(path)
    if file_format is Format.PICTURE:
        return _read_picture(path)
    if file_format is Format.TIFF:
        return _to_grey(read_tiff(path))
    reader = _open_reader(path)
    if file_format is None:  # Only the drop-in takes such files, as ANTs does.
        with unpacked(path, limit=MAX_HEADER_BYTES + _voxel_bytes(reader) + MAX_TRAILING_BYTES):
            pass
    return reader.Execute()


def _open_reader(path: Path, image_io: str = "") -> sitk.ImageFileReader:
    """Return a reader that has read the header, if the voxels that it claims can be held."""
    reader = sitk.ImageFileReader()
    reader.SetImageIO(image_io)
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    shape = (*reader.GetSize(), reader.GetNumberOfComponents())
    check_size(shape, itemsize=_component_bytes(reader))
    return reader


def _component_bytes(reader: sitk.ImageFileReader) -> int:
    """Take the size from the type's name, such as "vector of 16-bit signed integer"."""
    bits = re.search(r"\d+", sitk.GetPixelIDValueAsString(reader.GetPixelID()))
    return int(bits[0]) // 8 if bits else 4


def _voxel_bytes(reader: sitk.ImageFileReader) -> int:
    return prod(reader.GetSize()) * reader.GetNumberOfComponents() * _component_bytes(reader)


def _with_header_of(
    like: sitk.Image | sitk.ImageFileReader, values: np.ndarray, *, vector: bool = False
) -> sitk.Image:
    header = replace(ItkHeader.geometry_of(like), metadata=header_keys_of(like), vector=vector)
    return header.image(values)


def _read_nrrd(path: Path) -> sitk.Image:
    header = read_header(path)  # First, because ITK crashes on some of what this refuses.
    reader = _open_reader(path, _ITK_READERS[Format.NRRD])
    if not nrrd.is_compressed(header):
        return reader.Execute()
    stored = nrrd.unpack_voxels(path, header, _voxel_bytes(reader))
    if not _is_stored_as_itk_returns_it(reader, header):
        del stored  # It has served to verify the checksums.
        return reader.Execute()
    require(
        len(stored) == _voxel_bytes(reader),
        "the file is damaged or incomplete (its voxels end too soon). Copy or convert it again.",
    )
    dtype = sitk.GetArrayFromImage(sitk.Image(1, 1, reader.GetPixelID())).dtype
    values = np.frombuffer(stored, dtype.newbyteorder(">" if nrrd.is_big_endian(header) else "<"))
    return _with_header_of(reader, values.astype(dtype, copy=False).reshape(reader.GetSize()[::-1]))


def _is_stored_as_itk_returns_it(reader: sitk.ImageFileReader, header: TextHeader) -> bool:
    """ITK moves a list axis, and turns an axis of negative spacing round, as it reads voxels."""
    is_scalar = reader.GetNumberOfComponents() == 1
    has_no_list_axis = header.fields.get("dimension") == str(reader.GetDimension())
    return is_scalar and has_no_list_axis and min(reader.GetSpacing()) > 0


def _read_metaimage(path: Path) -> sitk.Image:
    header = read_header(path)  # First, because ITK hangs on some of what this refuses.
    reader = _open_reader(path, _ITK_READERS[Format.METAIMAGE])
    shape = reader.GetSize()[::-1]
    is_vector = reader.GetNumberOfComponents() > 1
    if is_vector:
        shape += (reader.GetNumberOfComponents(),)
    return _with_header_of(reader, metaimage.read_voxels(path, header, shape), vector=is_vector)


def _read_picture(path: Path) -> sitk.Image:
    start = first_bytes(path, 26)
    if start.startswith(PNG_SIGNATURE) and start[24:] == _PNG_GREY_WITH_ALPHA:
        from PIL import Image  # SimpleITK has no pixel type for it.

        with Image.open(path) as picture:
            return sitk.GetImageFromArray(as_grey(np.asarray(picture)))
    readers = [name for signature, name in _PICTURE_READERS.items() if start.startswith(signature)]
    reader = _open_reader(path, readers[0] if readers else "")
    if not start.startswith(PNG_SIGNATURE):
        _check_picture_is_whole(path)
    return _to_grey(reader.Execute())


def _check_picture_is_whole(path: Path) -> None:
    """ITK makes up the rest of a JPEG or BMP file that was cut short. Pillow raises an error."""
    from PIL import Image, UnidentifiedImageError

    # Some rare kinds, such as JPEG of 12 bits, are known only to ITK.
    with suppress(UnidentifiedImageError), Image.open(path) as picture:
        picture.load()


def read_tiff(path: Path) -> sitk.Image:
    """Read a TIFF file's pages as the slices of one image, with any colours as they are."""
    with _private_copy(path) as copy:
        # Zeiss's LSM files are TIFF with a reader of their own, which ITK chooses by their name.
        image_io = "LSMImageIO" if path.suffix.lower() == ".lsm" else "TIFFImageIO"
        return _open_reader(copy, image_io).Execute()


@contextmanager
def _private_copy(path: Path) -> Iterator[Path]:
    """Yield a copy that nobody else can change, or the file itself if there is no room for one.

    ITK maps TIFF files into memory. Were one cut short meanwhile, SIGBUS would end the whole run.
    """
    with ExitStack() as stack:
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            copy = Path(shutil.copyfile(path, Path(folder, "copy" + path.suffix)))
        except OSError:
            stack.close()
            copy = path
        yield copy


def _to_grey(picture: sitk.Image) -> sitk.Image:
    if picture.GetNumberOfComponentsPerPixel() == 1:
        return picture
    return _with_header_of(picture, as_grey(sitk.GetArrayViewFromImage(picture)))


def write(data: np.ndarray, like: Scan, path: Path) -> list[str]:
    """Write voxels, and return what the user should know about how they were stored."""
    suffix = suffix_of(path)
    if suffix in (*NRRD, *METAIMAGE):
        # ITK takes parts of a name for a pattern, and changes its ending. So it gets a plain one.
        attached = path.with_name(".voxels.nrrd" if suffix in NRRD else ".voxels.mha")
        _write_attached(data, like, attached, compress=suffix == ".nrrd")
        if suffix in DETACHED_HEADERS:
            detach(attached, path)
        else:
            attached.replace(path)
        return []
    warnings: list[str] = []
    if suffix in PICTURES and data.ndim > 2:
        data = data.squeeze()
    if suffix == ".png" and data.dtype != np.uint8:
        data, warnings = _as_png_integers(data, like)
    sitk.WriteImage(to_image(data, like), str(path), False, _FASTEST_COMPRESSION)
    return warnings


def _as_png_integers(data: np.ndarray, like: Scan) -> tuple[np.ndarray, list[str]]:
    """Round to the scan's bit depth. Values that would overflow or lose detail are scaled."""
    require(
        np.isfinite(data).all() and data.min() >= 0,
        "PNG cannot hold negative, NaN or infinite voxels. Write .tif.",
    )
    dtype = np.dtype("uint8" if getattr(like.header, "dtype", "") == "uint8" else "uint16")
    ceiling = np.iinfo(dtype).max
    peak = float(data.max())
    if peak <= ceiling + 0.5 and np.array_equal(like.data, like.data.round()):
        return data.round().astype(dtype), []
    factor = ceiling / peak
    warning = (
        f"values were multiplied by {factor:.4g} to fit PNG's {dtype}. Write .tif to keep them."
    )
    return (data * factor).round().astype(dtype), [warning]


def _write_attached(data: np.ndarray, like: Scan, path: Path, *, compress: bool) -> None:
    """Write a ``.nrrd`` or ``.mha`` file that holds both header and voxels."""
    is_nrrd = suffix_of(path) in NRRD
    header = header_for(like, data.ndim)
    # Only NRRD can state the measurement frame that a header's own gradient keys refer to.
    keeps_own_keys = is_nrrd and gradient_keys.has_table(header.metadata)
    if data.shape == like.data.shape and not keeps_own_keys:
        header = _with_gradients_in_lps(header, like)

    # ITK would write a fourth axis as one of space, and has no spacing for components.
    needs_list_axis = data.ndim == 4 and (like.step_s or not header.vector)
    if is_nrrd and (needs_list_axis or header.frame is not None) and not np.iscomplexobj(data):
        nrrd.write(
            data,
            like.grid,
            path,
            keys=header.metadata,
            frame=header.frame,
            step_s=like.step_s,
            interleaved=header.vector,
            compress=compress,
        )
        return
    if needs_list_axis and header.vector:
        with_time_axis = ItkHeader.from_affine(like.grid, 4, step_s=like.step_s)
        header = replace(with_time_axis, metadata=header.metadata)
    image = to_image(data, replace(like, header=header))
    sitk.WriteImage(image, str(path), compress, _FASTEST_COMPRESSION)


def _with_gradients_in_lps(header: ItkHeader, scan: Scan) -> ItkHeader:
    """Put a diffusion scan's gradient table into the header's keys, in place of any there."""
    if scan.bvals is None or scan.bvecs is None:
        return header
    keys = {key: value for key, value in header.metadata.items() if not key.startswith("DWMRI_")}
    keys |= gradient_keys.to_keys(scan.bvals, scan.bvecs)
    return replace(header, metadata=keys, frame=np.eye(3))
