"""The parts of NRRD that SimpleITK cannot reach.

These are the checksum of compressed voxels, units, the measurement frame, and a list axis.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from isal import igzip

from mbfc.errors import require
from mbfc.io import units
from mbfc.io.compression import unpacked
from mbfc.io.formats.detached import TextHeader, numbers_in
from mbfc.io.geometry import LPS_TO_RAS
from mbfc.io.gradient_keys import has_table
from mbfc.io.limits import MAX_HEADER_BYTES, MAX_TRAILING_BYTES, in_mebibytes

_SIGNS_TO_LPS = {"ras": (-1, -1, 1), "las": (1, -1, 1)}
_TYPE_NAMES = {"float32": "float", "float64": "double"}


def is_compressed(header: TextHeader) -> bool:
    """Say whether the voxels are a gzip stream."""
    return header.fields.get("encoding", "").lower() in ("gz", "gzip")


def is_big_endian(header: TextHeader) -> bool:
    """Say whether the highest byte of a voxel is stored first."""
    return header.fields.get("endian", "").lower() == "big"


def unpack_voxels(path: Path, header: TextHeader, voxel_bytes: int) -> bytes:
    """Return the stored bytes of compressed voxels, from all data files, with checksums verified.

    ITK stops unpacking at the last voxel, and so takes a stream with wrong bits for a whole one.
    """
    files = header.data_files or [path]
    offset = 0 if header.data_files else header.length
    parts = [_unpack_file(file, offset, header, voxel_bytes // len(files)) for file in files]
    return b"".join(parts)


def _unpack_file(file: Path, offset: int, header: TextHeader, voxel_bytes: int) -> bytes:
    # Lines are skipped before unpacking, and bytes after it. -1 means that the voxels come last.
    byte_skip = int(header.fields.get("byteskip", 0))
    require(
        byte_skip <= MAX_HEADER_BYTES,
        f"its byte skip is above the limit of {in_mebibytes(MAX_HEADER_BYTES)}. Convert it again.",
    )
    limit = max(byte_skip, 0) + voxel_bytes + MAX_TRAILING_BYTES
    with file.open("rb") as packed:
        packed.seek(offset)
        for _ in range(int(header.fields.get("lineskip", 0))):
            if not packed.readline(MAX_HEADER_BYTES):
                break
        with unpacked(packed, offset=packed.tell(), limit=limit) as stream:
            if byte_skip < 0:
                return stream.read(limit)[-voxel_bytes:]
            stream.read(byte_skip)
            return stream.read(voxel_bytes)


def _quoted_words(text: str) -> list[str]:
    return re.findall(r'"([^"]*)"', text)


def unit_mm(header: TextHeader) -> float:
    """Return the millimetres in the header's unit of length."""
    stated = _quoted_words(header.fields.get("spaceunits") or header.fields.get("units", ""))
    if not stated:
        return 1.0
    # A list axis comes first or last, so the middle one is always an axis of space.
    return units.millimetres(stated[len(stated) // 2])


def step_s(header: TextHeader) -> float | None:
    """Return the seconds between volumes, if a series states a spacing for its list axis."""
    spacings = header.fields.get("spacings", "").split()
    if len(spacings) != 4:
        return None
    # Axes of space have the spacing NaN where the header gives their directions.
    spaced_axes = [axis for axis, word in enumerate(spacings) if word.lower() != "nan"]
    list_axis = spaced_axes[0] if len(spaced_axes) == 1 else 3
    stated_units = _quoted_words(header.fields.get("units", ""))
    unit = stated_units[list_axis] if list_axis < len(stated_units) else "s"
    return units.seconds(float(spacings[list_axis]), unit)


def is_list(header: TextHeader) -> bool:
    """Say whether the axis that is not space holds volumes, and not colours."""
    axis_kinds = header.fields.get("kinds", "").lower().split()
    return "list" in axis_kinds or "time" in axis_kinds


def measurement_frame(header: TextHeader) -> np.ndarray | None:
    """Return the 3 x 3 matrix that takes the header's gradients to LPS, if they need one."""
    space = header.fields.get("space", "").lower()
    if "-" in space:  # Such as "right-anterior-superior".
        space = "".join(word[:1] for word in space.split("-"))
    space = space[:3]
    to_lps = np.diag(_SIGNS_TO_LPS.get(space, (1, 1, 1))).astype(float)
    frame_text = header.fields.get("measurementframe")
    if frame_text:
        columns = numbers_in(frame_text, count=9, what="the measurement frame")
        return to_lps @ np.reshape(columns, (3, 3)).T
    if has_table(header.keys) and space in _SIGNS_TO_LPS:
        return to_lps
    return None


def write(
    data: np.ndarray,
    affine: np.ndarray,
    path: Path,
    *,
    keys: Mapping[str, str],
    frame: np.ndarray | None,
    step_s: float | None,
    interleaved: bool,
    compress: bool,
) -> None:
    """Write a volume or a series in LPS, with its header attached.

    Args:
        data: Voxels indexed (x, y, z) or (x, y, z, volume).
        affine: From the first three indices to RAS millimetres.
        path: The file.
        keys: Free key-value pairs. Those that ITK made up from the fields are left out.
        frame: The measurement frame.
        step_s: The time between volumes.
        interleaved: Store the list axis first, so that it runs fastest.
        compress: Store the voxels as gzip.
    """

    def per_axis(space_words: list[str], list_word: str) -> str:
        if data.ndim <= 3:
            return " ".join(space_words)
        return " ".join([list_word, *space_words] if interleaved else [*space_words, list_word])

    lps_columns = _vector_words((LPS_TO_RAS @ affine)[:3].T)
    fields = {
        "type": _TYPE_NAMES.get(data.dtype.name, data.dtype.name),
        "dimension": data.ndim,
        "space": "left-posterior-superior",
        "sizes": per_axis([str(length) for length in data.shape[:3]], str(data.shape[-1])),
        "space directions": per_axis(lps_columns[:3], "none"),
        "kinds": per_axis(["domain"] * 3, "list"),
        "endian": "little",
        "encoding": "gzip" if compress else "raw",
        "space origin": lps_columns[3],
    }
    if step_s and data.ndim == 4:
        fields["spacings"] = per_axis(["nan"] * 3, f"{step_s:.7g}")
        fields["units"] = per_axis(['""'] * 3, '"s"')
    if frame is not None:
        fields["measurement frame"] = " ".join(_vector_words(frame.T))

    lines = ["NRRD0005"]
    lines += [f"{name}: {value}" for name, value in fields.items()]
    for key, value in keys.items():
        if not key.startswith(("NRRD_", "ITK_")):
            lines.append(f"{key}:={value}".replace("\\", "\\\\").replace("\n", "\\n"))
    header_text = "\n".join(lines) + "\n\n"

    values = np.moveaxis(data, -1, 0) if interleaved and data.ndim == 4 else data
    stored = values.astype(data.dtype.newbyteorder("<"), copy=False).tobytes("F")
    with path.open("wb") as stream:
        stream.write(header_text.encode(errors="surrogateescape"))
        stream.write(igzip.compress(stored, 1, mtime=0) if compress else stored)


def _vector_words(vectors: Iterable[np.ndarray]) -> list[str]:
    """Spell each vector as ``(x,y,z)``."""
    words = []
    for vector in vectors:
        numbers = [repr(float(value) + 0) for value in vector]  # Adding 0 turns -0.0 into 0.0.
        words.append(f"({','.join(numbers)})")
    return words
