"""NIfTI, Analyze, MGH, MINC and PAR/REC, through nibabel."""

from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, igzip_threaded
from nibabel.openers import ImageOpener

from mbfc.errors import require
from mbfc.io.formats import MGH, NIFTI, suffix_of
from mbfc.io.scan import Scan, as_float32, check_kind, check_size


def read(path: Path) -> Scan:
    """Read a file, applying its slope and intercept once."""
    suffix = suffix_of(path)
    # Philips' floating-point scaling is the one that is proportional to the signal.
    image = nib.load(path, **({"scaling": "fp"} if suffix in (".par", ".rec") else {}))
    require(hasattr(image, "affine"), "this file holds no voxel grid. Give a volume.")
    stored = Path(image.file_map["image"].filename)
    check_kind(image.get_data_dtype())
    needs = prod(int(n) for n in image.shape) * image.get_data_dtype().itemsize
    check_size(
        image.shape,
        needs=0 if suffix.startswith(".mnc") else needs,  # HDF5 need not store empty chunks.
        has=stored.stat().st_size,
        packed=suffix.endswith(("gz", "mgz")),
    )
    if suffix in NIFTI:
        _check_stored_spacing(image, path)
    if suffix == ".nii.gz":
        with igzip.open(path) as stream:
            data = _voxels(type(image).from_stream(stream))
            stream.read(1)  # Reaching the end verifies the checksum.
    else:
        data = _voxels(image)
    if suffix.startswith(".mnc") and data.ndim == 4:
        data = np.moveaxis(data, 0, -1)  # MINC puts time first.
    return Scan(data, np.array(image.affine), str(path), image.header, path)


def from_image(image: Any) -> Scan:
    """Take a nibabel image that the caller already holds."""
    check_size(image.shape)
    name = image.get_filename()
    affine = image.header.get_best_affine() if image.affine is None else image.affine
    path = Path(name) if name else None
    return Scan(_voxels(image), np.array(affine), name or "the image", image.header, path)


def to_image(data: np.ndarray, like: Scan, suffix: str = "", *, derived: bool = False) -> Any:
    """Wrap voxels in a copy of the scan's header, or in a new one where the format differs.

    Args:
        data: Values on the scan's grid.
        like: The scan.
        suffix: The wanted format. By default the scan's own, or NIfTI.
        derived: The values are a field or a mask, to which the scan's display range does not apply.
    """
    header = like.header
    kind = _image_class(header, suffix, data.shape)
    family = nib.Nifti1Header if issubclass(kind, nib.Nifti1Pair) else kind.header_class
    if isinstance(header, family):
        header = kind.header_class.from_header(header)
        # Given an affine, nibabel would rewrite both forms whenever they disagree with it.
        image = kind(data, header.get_best_affine(), header)
        if not np.allclose(image.affine, like.grid, atol=1e-4):
            image = kind(data, like.grid, header)
    else:
        image = kind(data, like.grid)
        if isinstance(image, nib.Nifti1Pair):
            image.set_qform(like.grid, code=1)
            image.set_sform(like.grid, code=1)
            image.header.set_xyzt_units("mm", "sec")
            if data.ndim == 4 and len(getattr(header, "get_zooms", tuple)()) == 4:
                image.header["pixdim"][4] = _time_step(header)
    image.set_data_dtype(data.dtype)
    if derived and isinstance(image, nib.AnalyzeImage):
        image.header["cal_min"] = image.header["cal_max"] = 0
    return image


def write(data: np.ndarray, like: Scan, path: Path, dtype: str | None, derived: bool) -> None:
    """Write voxels. An integer ``dtype`` is stored with a scale factor."""
    suffix = suffix_of(path)
    image = to_image(data, like, suffix, derived=derived)
    if dtype:
        require(
            np.dtype(dtype).kind == "f" or np.isfinite(data).all(),
            f"{dtype} cannot hold this scan's NaN or infinite voxels. Write float32.",
        )
        image.set_data_dtype(dtype)
    if suffix == ".nii.gz":
        with igzip_threaded.open(path, "wb", compresslevel=1, threads=2) as stream:
            image.to_stream(_Forward(stream))
    else:
        image.to_filename(path)


class _Forward:
    """A compressing stream that answers nibabel's questions about its position."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.position = stream, 0

    def write(self, block: bytes) -> None:
        self.position += self.stream.write(block)

    def read(self) -> None:
        raise OSError("This stream is for writing.")

    def tell(self) -> int:
        return self.position

    def seek(self, position: int, whence: int = 0) -> None:
        self.write(bytes(position - self.position))


def _voxels(image: Any) -> np.ndarray:
    values = np.asanyarray(image.dataobj)
    return as_float32(np.array(values) if isinstance(values, np.memmap) else values)


def _time_step(header: Any) -> float:
    if isinstance(header, nib.minc1.MincHeader):
        return 1.0
    in_milliseconds = isinstance(header, nib.freesurfer.mghformat.MGHHeader)
    return float(header.get_zooms()[3]) / (1000 if in_milliseconds else 1)


def _image_class(header: Any, suffix: str, shape: tuple[int, ...]) -> Any:
    second = isinstance(header, nib.Nifti2Header) or max(shape) > 32767
    if suffix in MGH or (not suffix and isinstance(header, nib.freesurfer.mghformat.MGHHeader)):
        return nib.MGHImage
    if suffix in NIFTI or not suffix:
        return nib.Nifti2Image if second else nib.Nifti1Image
    if isinstance(header, nib.AnalyzeHeader) and not isinstance(header, nib.Nifti1Header):
        return _Analyze
    return nib.Nifti2Pair if second else nib.Nifti1Pair


class _Analyze(nib.Spm2AnalyzeImage):
    """Analyze that writes SPM's ``.mat`` file only where the header cannot give the affine."""

    def to_file_map(self, file_map: Any = None, dtype: Any = None) -> None:
        if np.allclose(self.affine, self.header.get_best_affine()):
            nib.AnalyzeImage.to_file_map(self, file_map, dtype)
        else:
            super().to_file_map(file_map, dtype)


def _check_stored_spacing(image: Any, path: Path) -> None:
    """nibabel turns a voxel size of 0 into 1, which matters when no sform overrules it."""
    if image.header["sform_code"] == 0:
        with ImageOpener(path) as stream:
            stored = image.header_class.from_fileobj(stream, check=False)
        for axis, length in enumerate(image.shape[:3]):
            require(
                length == 1 or stored["pixdim"][axis + 1] != 0,
                f"the spacing of axis {axis} ({'xyz'[axis]}) is 0. Repair the header's pixdim.",
            )
