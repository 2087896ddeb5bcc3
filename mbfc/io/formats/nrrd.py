"""The parts of NRRD that SimpleITK cannot reach: units, the measurement frame and a list axis."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from isal import igzip

from mbfc.io.formats import units
from mbfc.io.formats.detached import TextHeader, numbers_in
from mbfc.io.geometry import LPS_TO_RAS
from mbfc.io.gradients import has_table

_TO_LPS = {"ras": (-1, -1, 1), "las": (1, -1, 1)}


def _quoted(text: str) -> list[str]:
    return re.findall(r'"([^"]*)"', text)


def unit_mm(header: TextHeader) -> float:
    """Return the length of the header's unit of space."""
    stated = _quoted(header.fields.get("spaceunits") or header.fields.get("units", ""))
    return units.millimetres(stated[len(stated) // 2] if stated else "mm")


def step_s(header: TextHeader) -> float | None:
    """Return the spacing of the axis that is not space, if a series states one."""
    spacings = header.fields.get("spacings", "").split()
    if len(spacings) != 4:
        return None
    stated = [axis for axis, word in enumerate(spacings) if word.lower() != "nan"]
    axis = stated[0] if len(stated) == 1 else 3
    unit = [*_quoted(header.fields.get("units", "")), *["s"] * 4][axis]
    return units.seconds(float(spacings[axis]), unit)


def is_list(header: TextHeader) -> bool:
    """Say whether the axis that is not space holds volumes, and not colours."""
    return bool({"list", "time"} & set(header.fields.get("kinds", "").lower().split()))


def measurement_frame(header: TextHeader) -> np.ndarray | None:
    """Return the matrix that takes the header's gradients to LPS, if it needs one."""
    space = header.fields.get("space", "").lower()
    initials = "".join(word[:1] for word in space.split("-")) if "-" in space else space
    signs = np.diag(_TO_LPS.get(initials[:3], (1, 1, 1))).astype(float)
    if text := header.fields.get("measurementframe"):
        return signs @ np.reshape(numbers_in(text, (3, 3), "the measurement frame"), (3, 3)).T
    return signs if has_table(header.keys) and initials[:3] in _TO_LPS else None


def write(
    data: np.ndarray,
    affine: np.ndarray,
    path: Path,
    *,
    keys: Mapping[str, str],
    frame: np.ndarray | None,
    step: float | None,
    interleaved: bool,
    compress: bool,
) -> None:
    """Write a volume or a series in LPS. With ``interleaved``, the list axis comes first."""

    def vectors(columns: Iterable[np.ndarray]) -> list[str]:
        return [f"({','.join(repr(float(value) + 0) for value in column)})" for column in columns]

    def per_axis(space: list[str], listed: str) -> str:
        extra = [listed] * (data.ndim - 3)
        return " ".join(extra + space if interleaved else space + extra)

    lps = (LPS_TO_RAS @ affine)[:3].T
    fields = {
        "type": {"float32": "float", "float64": "double"}.get(data.dtype.name, data.dtype.name),
        "dimension": data.ndim,
        "space": "left-posterior-superior",
        "sizes": per_axis([str(n) for n in data.shape[:3]], str(data.shape[-1])),
        "space directions": per_axis(vectors(lps[:3]), "none"),
        "kinds": per_axis(["domain"] * 3, "list"),
        "endian": "little",
        "encoding": "gzip" if compress else "raw",
        "space origin": vectors(lps[3:])[0],
    }
    if step and data.ndim == 4:
        fields["spacings"] = per_axis(["nan"] * 3, f"{step:.7g}")
        fields["units"] = per_axis(['""'] * 3, '"s"')
    if frame is not None:
        fields["measurement frame"] = " ".join(vectors(frame.T))
    lines = ["NRRD0005", *(f"{name}: {value}" for name, value in fields.items())]
    for key, value in keys.items():
        if not key.startswith(("NRRD_", "ITK_")):
            lines.append(f"{key}:={value}".replace("\\", "\\\\").replace("\n", "\\n"))
    values = np.moveaxis(data, -1, 0) if interleaved and data.ndim == 4 else data
    stored = values.astype(data.dtype.newbyteorder("<"), copy=False).tobytes("F")
    with path.open("wb") as stream:
        stream.write("\n".join([*lines, "\n"]).encode(errors="surrogateescape"))
        stream.write(igzip.compress(stored, 1, mtime=0) if compress else stored)
