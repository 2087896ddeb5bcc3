"""MetaImage's voxels. ITK's reader passes over a failed checksum and a missing slice file."""

import zlib
from math import prod
from pathlib import Path

import numpy as np

from mbfc.errors import require
from mbfc.io.discovery.files_read import files_read
from mbfc.io.formats.detached import read_header

_TYPES = {
    **{"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4"},
    **{"LONG": "i4", "ULONG": "u4", "LONG_LONG": "i8", "ULONG_LONG": "u8"},
    **{"FLOAT": "f4", "DOUBLE": "f8"},
}


def read_voxels(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array of ``shape``, whose last axis is the one that runs fastest in the file."""
    header, sources = read_header(path), files_read(path)[1:]
    fields = header.fields

    def is_set(name: str, default: str = "False") -> bool:
        return fields.get(name, default)[:1] in ("T", "t", "1")

    big = is_set("BinaryDataByteOrderMSB", fields.get("ElementByteOrderMSB", "False"))
    element = fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")
    dtype = np.dtype("<>"[big] + _TYPES[element])
    if len(sources) > 1:  # A list may go on past the last slice.
        lengths = [prod(shape[:axis]) for axis in range(1, len(shape))]
        sources = sources[: max(n for n in [1, *lengths] if n <= len(sources))]
    values = np.empty(shape, dtype.newbyteorder("="))
    for index, part in enumerate(values.reshape(len(sources) or 1, -1)):
        file = sources[index] if sources else path
        skip = int(fields.get("HeaderSize", 0)) or (0 if sources else header.length)
        renamed = bool(sources) and file != header.data_files[index]
        with file.open("rb") as stream:
            if is_set("CompressedData") or renamed:
                stream.seek(skip if skip >= 0 else 0 if sources else header.length)
                found = np.frombuffer(_inflated(stream.read(), part.nbytes), dtype)
            elif is_set("BinaryData", "True"):
                stream.seek(skip if skip >= 0 else max(file.stat().st_size - part.nbytes, 0))
                found = np.fromfile(stream, dtype, len(part))
            else:
                stream.seek(max(skip, 0))
                found = np.array(stream.read().split()[: len(part)], float)
        require(
            len(found) == len(part),
            f"the file is damaged or incomplete ({file.name} holds {len(found):,} of "
            f"{len(part):,} values). Copy or convert it again.",
        )
        part[:] = found
    return values


def _inflated(packed: bytes, length: int) -> bytes:
    stream = zlib.decompressobj(32 + zlib.MAX_WBITS)  # With zlib's or gzip's checksum.
    plain = stream.decompress(packed, length + 1)
    if not stream.eof:
        raise zlib.error("the compressed voxels do not end where they should")
    return plain
