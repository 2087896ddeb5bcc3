"""NIfTI, Analyze, MGH, MINC and PAR/REC, through nibabel."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, igzip_threaded
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.openers import ImageOpener

from mbfc.errors import require
from mbfc.io.discovery import header_kinds
from mbfc.io.formats import parrec, units
from mbfc.io.formats.names import MGH, NIFTI, PARREC, suffix_of
from mbfc.io.scan import Scan, as_float32, check_size

_MGH_PARAMETERS = 20  # Bytes between the voxels and the tags.
_PART = 1 << 20  # Voxels.


def read(path: Path, volumes: Sequence[int] | None = None) -> Scan:
    """Read a file, or some volumes of a PAR/REC, applying its slope and intercept once."""
    suffix = suffix_of(path)
    # Philips' floating-point scaling is the one that is proportional to the signal.
    image = nib.load(path, **({"scaling": "fp"} if suffix in PARREC else {}))
    require(hasattr(image, "affine"), "this file holds no voxel grid. Give a volume.")
    stored = Path(image.file_map["image"].filename)
    check_size(
        image.shape,
        itemsize=image.get_data_dtype().itemsize,
        # HDF5 need not store empty chunks.
        has=None if suffix.startswith(".mnc") else stored.stat().st_size,
        packed=suffix.endswith(("gz", "mgz")),
    )
    if suffix in NIFTI:
        _check_stored_spacing(image, path)
    if suffix == ".nii.gz":
        with igzip.open(path) as stream:
            data = _in_parts(type(image).from_stream(stream))
            _read_to_end(stream)
    else:
        data = _in_parts(image) if suffix == ".nii" else _voxels(image)
        if suffix.endswith(".gz"):
            with igzip.open(stored) as stream:
                _read_to_end(stream)
    if suffix.startswith(".mnc") and data.ndim == 4:
        data = np.moveaxis(data, 0, -1)  # MINC puts time first.
    scan = _described(data, image, str(path), path)
    if suffix in MGH:
        scan.header.tags = _tags(image, path)
    if volumes is not None:
        bvals, bvecs = (v if v is None else v[list(volumes)] for v in (scan.bvals, scan.bvecs))
        data = data[..., volumes[0] if len(volumes) == 1 else list(volumes)]
        scan = replace(scan, data=data, bvals=bvals, bvecs=bvecs)
    return scan


def from_image(image: Any) -> Scan:
    """Take a nibabel image that the caller already holds."""
    unread = nib.is_proxy(image.dataobj)
    check_size(image.shape, itemsize=image.get_data_dtype().itemsize * unread)
    if isinstance(image.header, nib.parrec.PARRECHeader):
        require(
            len(set(image.header.image_defs["image_type_mr"])) == 1,
            "its volumes mix magnitude, phase or other parts. Give its path instead.",
        )
    name = image.get_filename()
    return _described(_voxels(image), image, name or "the image", Path(name) if name else None)


def _described(data: np.ndarray, image: Any, name: str, path: Path | None) -> Scan:
    header = image.header
    affine = header.get_best_affine() if image.affine is None else image.affine
    unit_mm, step_s = _units(image)
    scan = Scan(
        data, units.scaled(affine, unit_mm), name, header, path, unit_mm=unit_mm, step_s=step_s
    )
    if isinstance(header, nib.Nifti1Header):
        return replace(scan, scan_type=header_kinds.by_intent(header["intent_code"]))
    if isinstance(header, nib.parrec.PARRECHeader):
        bvals, bvecs = parrec.gradients_of(header)
        return replace(scan, bvals=bvals, bvecs=bvecs)
    return scan


def _units(image: Any) -> tuple[float, float | None]:
    """Return the length of the header's unit, and the time step of a series."""
    header, space, time = image.header, "mm", "s"
    step = (*header.get_zooms(), 0, 0, 0)[3]
    if isinstance(header, nib.Nifti1Header):
        code, names = int(header["xyzt_units"]), nib.nifti1.unit_codes.label
        space, time = names.get(code & 0o7), names.get(code & 0o70)
    elif isinstance(header, MGHHeader):
        time = "ms"
    elif axes := getattr(getattr(image.dataobj, "minc_file", None), "_dims", None):
        time, space = (getattr(axes[end], "units", "") for end in (0, -1))
        step = getattr(axes[0], "step", 0) * (len(axes) == 4)
    return units.millimetres(space), units.seconds(step, time)


def _read_to_end(stream: Any) -> None:
    """Reaching the end verifies gzip's checksum."""
    while stream.read(1 << 20):
        pass


def _tags(image: Any, path: Path) -> bytes:
    """Return the command lines, transform and other tags that follow an MGH file's voxels."""
    voxels = prod(int(n) for n in image.shape) * image.get_data_dtype().itemsize
    with igzip.open(path) if suffix_of(path) == ".mgz" else path.open("rb") as stream:
        stream.seek(image.header.get_data_offset() + voxels + _MGH_PARAMETERS)
        tags = stream.read(1 << 28)
        _read_to_end(stream)
    return tags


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
        stated = units.scaled(like.grid, 1 / like.unit_mm)
        if not np.allclose(image.affine, stated, atol=1e-4 / max(like.unit_mm, 1)):
            image = kind(data, stated, header)
    else:
        image = kind(data, like.grid)
        if isinstance(image, nib.Nifti1Pair):
            image.set_qform(like.grid, code=1)
            image.set_sform(like.grid, code=1)
            image.header.set_xyzt_units("mm", "sec")
            if data.ndim > 3 and like.step_s:
                image.header["pixdim"][4] = like.step_s
        elif kind is nib.MGHImage and data.ndim > 3 and like.step_s:
            image.header["tr"] = 1000 * like.step_s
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
    elif suffix in MGH and getattr(like.header, "tags", None) and not derived:
        with ImageOpener(path, "wb") as stream:
            stream.write(image.to_bytes() + like.header.tags)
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


def _in_parts(image: Any) -> np.ndarray:
    """Read volumes or slices in turn, so that the stored type is never held whole."""
    if image.get_data_dtype().kind not in "iuf":
        return _voxels(image)
    data = np.empty(image.shape, np.float32, order="F")
    step = max(1, _PART // prod(image.shape[:-1]))
    with np.errstate(over="ignore"):
        for start in range(0, image.shape[-1], step):
            data[..., start : start + step] = image.dataobj[..., start : start + step]
    return data


def _image_class(header: Any, suffix: str, shape: tuple[int, ...]) -> Any:
    second = isinstance(header, nib.Nifti2Header) or max(shape) > 32767
    if suffix in MGH or (not suffix and isinstance(header, MGHHeader)):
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
