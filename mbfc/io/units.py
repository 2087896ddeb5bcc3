"""Lengths to millimetres and times to seconds, as the formats spell their units."""

import numpy as np

_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("in", "inch", "inches"), 25.4),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    # Both of Unicode's signs for micro, and ImageJ's escape for one.
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "\\u00b5m"), 1e-3),
    **dict.fromkeys(("micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}
_SECONDS = {
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs", "usec", "microsecond"), 1e-6),
}


def _factor(table: dict[str, float], unit: object) -> float:
    """Look a unit up, in any case and in the singular or the plural. An unknown one is 1."""
    text = unit.decode("latin-1") if isinstance(unit, bytes) else str(unit)
    word = text.strip().lower()
    if word in table:
        return table[word]
    return table.get(word.removesuffix("s"), 1.0)


def millimetres(unit: object) -> float:
    """Return the length of a unit. One that is not known is taken for a millimetre."""
    return _factor(_MILLIMETRES, unit)


def seconds(step: float, unit: object = "s") -> float | None:
    """Return a time step in seconds, or ``None`` unless it is positive and finite.

    A unit that is not known is taken for a second.
    """
    if not 0 < step < np.inf:
        return None
    return float(step) * _factor(_SECONDS, unit)


def scaled(affine: np.ndarray, factor: float) -> np.ndarray:
    """Return a copy of an affine whose lengths are ``factor`` times as large."""
    if factor == 1:
        return np.array(affine)
    return np.diag([factor, factor, factor, 1.0]) @ affine
