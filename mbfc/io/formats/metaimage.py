"""MetaImage's voxels. ITK's reader passes over a failed checksum and a missing slice file."""

from math import prod
from pathlib import Path

import numpy as np

from mbfc.errors import require
from mbfc.io.compression import Codec, codec_of, unpacked
from mbfc.io.formats.detached import TextHeader, plain_or_packed
from mbfc.io.limits import MAX_TRAILING_BYTES

_ELEMENT_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG": "i4",
    "ULONG": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
# Room for one number written as text, with its sign, exponent and separator.
_TEXT_BYTES_PER_VALUE = 32


def read_voxels(path: Path, header: TextHeader, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array of ``shape``, whose last axis is the one that runs fastest in the file."""
    dtype = _stored_type(header)
    named_files = _files_in_use(header.data_files, shape) or [path]
    values = np.empty(shape, dtype.newbyteorder("="))
    for named_file, part in zip(named_files, values.reshape(len(named_files), -1), strict=True):
        file = plain_or_packed(named_file)
        if _is_true(header, "CompressedData") or file != named_file:
            stored = _read_compressed(file, header, dtype, len(part))
        else:
            stored = _read_plain(file, header, dtype, len(part))
        require(
            len(stored) == len(part),
            f"the file is damaged or incomplete ({file.name} holds {len(stored):,} of "
            f"{len(part):,} values). Copy or convert it again.",
        )
        part[:] = stored
    return values


def _is_true(header: TextHeader, name: str, *, default: bool = False) -> bool:
    if name not in header.fields:
        return default
    return header.fields[name].startswith(("T", "t", "1"))


def _stored_type(header: TextHeader) -> np.dtype:
    by_older_field = _is_true(header, "ElementByteOrderMSB")
    is_big_endian = _is_true(header, "BinaryDataByteOrderMSB", default=by_older_field)
    element = header.fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")
    return np.dtype(_ELEMENT_TYPES[element]).newbyteorder(">" if is_big_endian else "<")


def _files_in_use(data_files: list[Path], shape: tuple[int, ...]) -> list[Path]:
    """Each file holds a whole volume, slice or row, and a list may go on past the last of them."""
    possible_counts = [prod(shape[:axes]) for axes in range(len(shape))]
    return data_files[: max((n for n in possible_counts if n <= len(data_files)), default=0)]


def _stated_offset(header: TextHeader) -> int | None:
    """Return where the voxels start, or ``None`` if the header only says that they end the file."""
    header_size = int(header.fields.get("HeaderSize", 0))
    if header_size < 0:
        return None
    return header_size or _own_header_bytes(header)


def _own_header_bytes(header: TextHeader) -> int:
    return 0 if header.data_files else header.length


def _read_compressed(file: Path, header: TextHeader, dtype: np.dtype, count: int) -> np.ndarray:
    offset = _stated_offset(header)
    if offset is None:
        offset = _own_header_bytes(header)
    voxel_bytes = count * dtype.itemsize
    with file.open("rb") as packed:
        packed.seek(offset)
        codec: Codec = "gzip" if codec_of(packed) == "gzip" else "zlib"
        with unpacked(packed, offset=offset, codec=codec, limit=voxel_bytes) as stream:
            content = stream.read(voxel_bytes)
    return np.frombuffer(content, dtype, len(content) // dtype.itemsize)


def _read_plain(file: Path, header: TextHeader, dtype: np.dtype, count: int) -> np.ndarray:
    offset = _stated_offset(header)
    with file.open("rb") as stream:
        if _is_true(header, "BinaryData", default=True):
            if offset is None:
                offset = max(file.stat().st_size - count * dtype.itemsize, 0)
            stream.seek(offset)
            return np.fromfile(stream, dtype, count)
        stream.seek(offset or 0)
        text = stream.read(count * _TEXT_BYTES_PER_VALUE + MAX_TRAILING_BYTES)
    return np.array(text.split(maxsplit=count)[:count], float)
