"""Loading NIfTI and Analyze headers: within limits, and as the NIfTI standard reads them.

nibabel's own loader goes by a file's name, takes extensions of any size, and differs from the
standard in two places that are mended here.
"""

from io import BytesIO
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.fileholders import FileHolder

from mbfc.errors import require
from mbfc.io.compression import first_bytes, unpacked
from mbfc.io.formats import names
from mbfc.io.limits import MAX_HEADER_BYTES, MAX_NIFTI_EXTENSIONS, in_mebibytes

_CIFTI_INTENTS = range(3000, 3100)
_QUATERNION_FIELDS = ("quatern_b", "quatern_c", "quatern_d")
# Rounding to three digits makes a unit quaternion at most this long.
_LONGEST_ROUNDED_QUATERNION = 1.001
# Four bytes follow the header, of which the first says whether extensions follow.
_EXTENSION_FLAG_BYTES = 4
_SMALLEST_EXTENSION_BYTES = 16
_HIGHEST_EXTENSION_CODE = 100  # The registered ones are well below this.


def load(path: Path, *, is_pair: bool) -> Any:
    """Return a nibabel image whose voxels are not yet read.

    Its ``extra["warnings"]`` lists what the user should know about the header.
    """
    header_file, data_file = names.header_and_data_file(path) if is_pair else (path, path)
    for file in (header_file, data_file):
        require(file.exists(), f"its other half, {file}, is missing. Copy it.")
    with unpacked(header_file, limit=2 * MAX_HEADER_BYTES, verify=is_pair) as stream:
        image_class = _image_class(stream.read(nib.Nifti2Header.sizeof_hdr), is_pair=is_pair)
        stream.seek(0)
        header_bytes = stream.read(image_class.header_class.sizeof_hdr)
        if image_class is nib.Spm2AnalyzeImage:
            return _analyze_image(header_bytes, header_file, data_file)
        stored = image_class.header_class(header_bytes, check=False)
        extension_bytes = _read_extensions(stream, stored)

    require(
        stored["intent_code"] not in _CIFTI_INTENTS or stored.sizeof_hdr == 348,
        "this file holds no voxel grid. Give a volume.",
    )
    if not is_pair:
        _check_spacing(stored)
    warnings = _shorten_quaternion(stored)
    header = image_class.header_class.from_fileobj(BytesIO(stored.binaryblock + extension_bytes))
    voxels = ArrayProxy(str(data_file), header.copy(), mmap=False)
    return image_class(voxels, None, header, extra={"warnings": warnings})


def is_analyze(header_file: Path) -> bool:
    """Say whether the header of a pair is Analyze's, and so may have its affine in another file."""
    start = first_bytes(header_file, nib.Nifti2Header.sizeof_hdr)
    return _image_class(start, is_pair=True) is nib.Spm2AnalyzeImage


def _image_class(start: bytes, *, is_pair: bool) -> Any:
    if nib.Nifti2Header.may_contain_header(start):
        return nib.Nifti2Pair if is_pair else nib.Nifti2Image
    if nib.Nifti1Header.may_contain_header(start):
        return nib.Nifti1Pair if is_pair else nib.Nifti1Image
    require(
        is_pair and nib.Spm2AnalyzeHeader.may_contain_header(start),
        "the file is damaged or incomplete (it starts with no NIfTI or Analyze header). "
        "Copy or convert it again.",
    )
    return nib.Spm2AnalyzeImage


def _analyze_image(header_bytes: bytes, header_file: Path, data_file: Path) -> Any:
    """Return an Analyze image, with the affine from SPM's ``.mat`` file if there is one."""
    (matrix_file,) = names.spm_matrix_of(header_file)
    matrix_bytes = b""
    if matrix_file.is_file():
        with unpacked(matrix_file, limit=MAX_HEADER_BYTES) as stream:
            matrix_bytes = stream.read(MAX_HEADER_BYTES)
    files = {
        "header": FileHolder(fileobj=BytesIO(header_bytes)),
        "image": FileHolder(filename=str(data_file)),
        "mat": FileHolder(fileobj=BytesIO(matrix_bytes)),
    }
    return nib.Spm2AnalyzeImage.from_file_map(files, mmap=False)


def _read_extensions(stream: Any, header: Any) -> bytes:
    """Return the extension flag and the extensions that follow a header.

    In a single file they end where the voxels start. By the standard that is never before the end
    of the flag, whatever ``vox_offset`` says, and the header is mended to say so.
    """
    flag = stream.read(_EXTENSION_FLAG_BYTES)
    has_extensions = len(flag) == _EXTENSION_FLAG_BYTES and flag[0] != 0
    if header.is_single and not header["vox_offset"] >= header.single_vox_offset:
        require(
            not (has_extensions and _is_extension(stream.read(8), header)),
            f"its header is damaged (it has extensions, but its vox_offset of "
            f"{header['vox_offset']:g} leaves no room for them). Convert the scan again.",
        )
        header["vox_offset"] = header.single_vox_offset
    if not has_extensions:
        return flag

    too_long = (
        "the file is damaged: its header's extensions go beyond the limit of "
        f"{in_mebibytes(MAX_HEADER_BYTES)}, or of {MAX_NIFTI_EXTENSIONS:,} in number. "
        "Convert it again without them."
    )
    if header.is_single:
        require(header["vox_offset"] <= MAX_HEADER_BYTES, too_long)
        extensions = stream.read(int(header["vox_offset"]) - header.single_vox_offset)
    else:
        extensions = stream.read(MAX_HEADER_BYTES + 1)
        require(len(extensions) <= MAX_HEADER_BYTES, too_long)
    require(_has_few_extensions(extensions, header), too_long)
    return flag + extensions


def _size_and_code(extension: bytes, header: Any) -> list[int]:
    """Return the two numbers that start an extension. Its size counts them too."""
    return np.frombuffer(extension[:8].ljust(8, b"\0"), header.endianness + "i4").tolist()


def _is_extension(start: bytes, header: Any) -> bool:
    size, code = _size_and_code(start, header)
    is_whole_blocks = size > 0 and size % _SMALLEST_EXTENSION_BYTES == 0
    return is_whole_blocks and 0 <= code <= _HIGHEST_EXTENSION_CODE


def _has_few_extensions(extensions: bytes, header: Any) -> bool:
    position = 0
    for _ in range(MAX_NIFTI_EXTENSIONS + 1):
        size, _ = _size_and_code(extensions[position : position + 8], header)
        if size < 8:  # The end, or damage that nibabel will name.
            return True
        position += size
    return False


def _check_spacing(header: Any) -> None:
    """nibabel turns a voxel size of 0 into 1, which matters when no sform overrules it."""
    if header["sform_code"] != 0:
        return
    for axis, length in enumerate(header.get_data_shape()[:3]):
        require(
            length == 1 or header["pixdim"][axis + 1] != 0,
            f"the spacing of axis {axis} ({'xyz'[axis]}) is 0. Repair the header's pixdim.",
        )


def _shorten_quaternion(header: Any) -> list[str]:
    """Take a qform's quaternion that is longer than 1 for a half turn, and return any warning.

    The header stores three parts of a unit quaternion. For a half turn the fourth is 0, so rounding
    can make the three too long. The reference library and ITK scale them back; nibabel refuses.
    """
    if header["qform_code"] == 0 or header["sform_code"] != 0:  # The qform is not in use.
        return []
    try:
        header.get_qform_quaternion()
    except ValueError:
        length = float(np.linalg.norm([float(header[name]) for name in _QUATERNION_FIELDS]))
        for name in _QUATERNION_FIELDS:
            header[name] = float(header[name]) / length
        if length > _LONGEST_ROUNDED_QUATERNION:
            return [
                f"its qform's quaternion has length {length:.4g}, which cannot be above 1. It was "
                "taken for a half turn, as in ITK. Check the orientation."
            ]
    return []
