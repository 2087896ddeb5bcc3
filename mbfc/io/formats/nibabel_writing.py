"""From voxels to nibabel's images, and to NIfTI, Analyze and MGH files, with the scan's header."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip_threaded
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.openers import ImageOpener

from mbfc.errors import require
from mbfc.io import units
from mbfc.io.formats.names import MGH, NIFTI, suffix_of
from mbfc.io.scan import Scan

_LONGEST_NIFTI1_AXIS = 32767
_AFNI_EXTENSION_CODE = 4
_SCANNER_SPACE_CODE = 1
# Headers store the affine as float32, which is this exact for a head.
_AFFINE_TOLERANCE_MM = 1e-4


def to_image(data: np.ndarray, like: Scan, *, suffix: str = "", derived: bool = False) -> Any:
    """Wrap voxels in a copy of the scan's header, or in a new one where the format differs.

    Args:
        data: Values on the scan's grid.
        like: The scan.
        suffix: The wanted format. By default it is MGH for an MGH scan, and otherwise NIfTI.
        derived: The values are a field or a mask, to which the scan's display range does not apply.
    """
    image_class = _image_class(like.header, suffix, data.shape)
    is_nifti = issubclass(image_class, nib.Nifti1Pair)
    # All four kinds of NIfTI can take each other's headers.
    header_family = nib.Nifti1Header if is_nifti else image_class.header_class
    if isinstance(like.header, header_family):
        image = _with_copied_header(image_class, data, like)
    else:
        image = _with_new_header(image_class, data, like)
    image.set_data_dtype(data.dtype)
    if derived and isinstance(image, nib.AnalyzeImage):
        image.header["cal_min"] = 0
        image.header["cal_max"] = 0
    if is_nifti:
        _drop_afni_extension(image.header)
    return image


def _image_class(header: Any, suffix: str, shape: tuple[int, ...]) -> Any:
    needs_nifti2 = isinstance(header, nib.Nifti2Header) or max(shape) > _LONGEST_NIFTI1_AXIS
    if suffix in MGH or (not suffix and isinstance(header, MGHHeader)):
        return nib.MGHImage
    if suffix in NIFTI or not suffix:
        return nib.Nifti2Image if needs_nifti2 else nib.Nifti1Image
    if isinstance(header, nib.AnalyzeHeader) and not isinstance(header, nib.Nifti1Header):
        return _AnalyzeImage
    return nib.Nifti2Pair if needs_nifti2 else nib.Nifti1Pair


def _with_copied_header(image_class: Any, data: np.ndarray, like: Scan) -> Any:
    header = image_class.header_class.from_header(like.header)
    # Given any affine but the header's own, nibabel would rewrite both the sform and the qform.
    image = image_class(data, header.get_best_affine(), header)
    affine_in_header_units = units.scaled(like.grid, 1 / like.unit_mm)
    tolerance = _AFFINE_TOLERANCE_MM / max(like.unit_mm, 1)
    if np.allclose(image.affine, affine_in_header_units, atol=tolerance):
        return image
    return image_class(data, affine_in_header_units, header)


def _with_new_header(image_class: Any, data: np.ndarray, like: Scan) -> Any:
    image = image_class(data, like.grid)
    step_s = like.step_s if data.ndim > 3 else None
    if isinstance(image, nib.Nifti1Pair):
        image.set_qform(like.grid, code=_SCANNER_SPACE_CODE)
        image.set_sform(like.grid, code=_SCANNER_SPACE_CODE)
        image.header.set_xyzt_units("mm", "sec")
        if step_s:
            image.header["pixdim"][4] = step_s
    elif isinstance(image, nib.MGHImage) and step_s:
        image.header["tr"] = 1000 * step_s  # In milliseconds.
    return image


def _drop_afni_extension(header: Any) -> None:
    """It repeats the input's identity, type and range. AFNI takes two such files for one."""
    header.extensions[:] = [
        extension for extension in header.extensions if extension.get_code() != _AFNI_EXTENSION_CODE
    ]


def write(data: np.ndarray, like: Scan, path: Path, *, dtype: str | None, derived: bool) -> None:
    """Write voxels as :func:`to_image` wraps them. An integer ``dtype`` gets a scale factor."""
    suffix = suffix_of(path)
    image = to_image(data, like, suffix=suffix, derived=derived)
    if dtype:
        require(
            np.dtype(dtype).kind == "f" or np.isfinite(data).all(),
            f"{dtype} cannot hold this scan's NaN or infinite voxels. Write float32.",
        )
        image.set_data_dtype(dtype)
    mgh_tags = getattr(like.header, "tags", b"")
    if suffix == ".nii.gz":
        with igzip_threaded.open(path, "wb", compresslevel=1, threads=2) as stream:
            image.to_stream(_ForwardOnlyStream(stream))
    elif suffix in MGH and mgh_tags and not derived:
        with ImageOpener(path, "wb") as stream:
            stream.write(image.to_bytes() + mgh_tags)
    else:
        image.to_filename(path)


class _ForwardOnlyStream:
    """A compressing stream that can tell its position and skip forward, as nibabel demands."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._position = 0

    def write(self, block: bytes) -> None:
        self._position += self._stream.write(block)

    def read(self) -> None:
        """nibabel takes for a file only what has this method too."""
        raise OSError("This stream is for writing.")

    def tell(self) -> int:
        return self._position

    def seek(self, position: int, whence: int = 0) -> None:
        self.write(bytes(position - self._position))


class _AnalyzeImage(nib.Spm2AnalyzeImage):
    """Analyze that writes SPM's ``.mat`` file only where the header cannot give the affine."""

    def to_file_map(self, file_map: Any = None, dtype: Any = None) -> None:
        if np.allclose(self.affine, self.header.get_best_affine()):
            nib.AnalyzeImage.to_file_map(self, file_map, dtype)
        else:
            super().to_file_map(file_map, dtype)
