"""A frame's b-value and gradient direction, by each maker's convention."""

import numpy as np

from mbfc.io.formats.dicom.attributes import Attributes
from mbfc.io.gradients import unit_vectors

# Each tag goes with the binary type that implicit VR leaves unread, or with none for text.
_B_VALUES = {
    "siemens": ((0x0019, 0x100C), None),
    "philips": ((0x2001, 0x1003), "<f4"),
    "uih": ((0x0065, 0x1009), "<f8"),
    "ge": ((0x0043, 0x1039), None),
}
_SIEMENS_DIRECTION, _UIH_DIRECTION = (0x0019, 0x100E), (0x0065, 0x1037)
_PHILIPS_DIRECTION = [(0x2005, 0x10B0 + axis) for axis in range(3)]
_GE_DIRECTION = [(0x0019, 0x10BB + axis) for axis in range(3)]


def b_value(frame: Attributes) -> float:
    """Return the stated b-value, or 0."""
    own = frame.number(*_B_VALUES[frame.maker]) if frame.maker in _B_VALUES else None
    public = frame.number("DiffusionBValue")
    if frame.maker == "ge" and own:
        own %= 1e6  # GE may add a thousand million.
    is_diffusion = "DIFFUSION" in (frame.dataset.get("ImageType") or ())
    if frame.maker == "siemens" and own is None and public is None and is_diffusion:
        stated = frame.csa_numbers("B_value")
        own = None if stated is None else stated[0]
    first, second = (own, public) if frame.maker == "uih" else (public, own)  # UIH's is exact.
    return float((second if first is None else first) or 0)


def weighting(frame: Attributes) -> tuple[float, np.ndarray]:
    """Return the b-value, and the direction in LPS, which is 0 where none is stated."""
    bval = b_value(frame)
    direction = _direction(frame) if bval else None
    if direction is None or direction.shape != (3,) or not np.isfinite(direction).all():
        return bval, np.zeros(3)
    length = float(np.linalg.norm(direction))
    if frame.maker == "ge" and 0.03 < length < 0.97:  # A lower shell, as a shorter gradient.
        bval = max(5, 5 * round(bval * length**2 / 5))
    return bval, unit_vectors(direction)


def _direction(frame: Attributes) -> np.ndarray | None:
    axes = np.array([*frame.cosines, np.cross(*frame.cosines)])
    if frame.maker == "uih" and (own := frame.numbers(_UIH_DIRECTION, "<f8")) is not None:
        return own @ axes
    if frame.maker == "ge" and (own := _spread(frame, _GE_DIRECTION, None)) is not None:
        return _from_ge(own, frame, axes)
    nested = frame.get("DiffusionGradientDirectionSequence")
    public = (Attributes(nested[0]) if nested else frame).numbers("DiffusionGradientOrientation")
    if public is not None:
        return public
    if frame.maker == "philips":
        return _spread(frame, _PHILIPS_DIRECTION, "<f4")
    if frame.maker == "siemens":
        own = frame.numbers(_SIEMENS_DIRECTION, "<f8")
        return frame.csa_numbers("DiffusionGradientDirection") if own is None else own
    return None


def _spread(
    frame: Attributes, tags: list[tuple[int, int]], binary: str | None
) -> np.ndarray | None:
    parts = [frame.number(tag, binary) for tag in tags]
    return None if parts == [None] * 3 else np.array([part or 0 for part in parts], float)


def _from_ge(logical: np.ndarray, frame: Attributes, axes: np.ndarray) -> np.ndarray:
    """GE's axes are those of readout, phase encoding and slice."""
    plane = int(np.abs(axes[2]).argmax())
    signs = np.array([(1, 1, -1), (-1, 1, 1), (-1, -1, 1)][plane])
    x, y, z = logical * signs
    if frame.get("InPlanePhaseEncodingDirection") == "ROW":
        x, y = y, -x
    return np.array([x, y, z]) @ axes
