"""A frame's b-value and gradient direction, by each maker's convention."""

import re

import numpy as np

from mbfc.io.formats.dicom.attributes import Attributes, Key
from mbfc.io.gradients import unit_vectors

# Each tag goes with the binary type that implicit VR leaves unread, or with none for text.
_PRIVATE_B_VALUES = {
    "siemens": ((0x0019, 0x100C), None),
    "philips": ((0x2001, 0x1003), "<f4"),
    "uih": ((0x0065, 0x1009), "<f8"),
    "ge": ((0x0043, 0x1039), None),
}
_SIEMENS_DIRECTION = (0x0019, 0x100E)
_UIH_DIRECTION = (0x0065, 0x1037)
_PHILIPS_DIRECTION: list[Key] = [(0x2005, 0x10B0), (0x2005, 0x10B1), (0x2005, 0x10B2)]
_GE_DIRECTION: list[Key] = [(0x0019, 0x10BB), (0x0019, 0x10BC), (0x0019, 0x10BD)]

_DECIMAL = r"\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*"
# Canon's and Toshiba's classic files have the weighting in ImageComments: b=1000(0.6,0.0,0.8).
_CANON_COMMENT = re.compile(rf"b={_DECIMAL}\({_DECIMAL},{_DECIMAL},{_DECIMAL}\)")
# GE may add a thousand million to its b-value. No real one reaches a million.
_GE_B_VALUE_MODULUS = 1e6
# The signs of GE's three axes in a sagittal, a coronal and an axial slice, as dcm2niix has them.
_GE_SIGNS = ((1, 1, -1), (-1, 1, 1), (-1, -1, 1))
# A gradient of a length between these stands for a lower shell, whose b-value is a multiple of 5.
_SHORTENED_GRADIENT = (0.03, 0.97)
_B_VALUE_STEP = 5


def b_value(frame: Attributes) -> float:
    """Return the stated b-value, or 0."""
    public = frame.number("DiffusionBValue")
    if public is not None and frame.maker != "uih":  # United Imaging rounds the public one.
        return public
    private = _private_b_value(frame)
    if private is not None:
        return private
    return public or 0.0


def weighting(frame: Attributes) -> tuple[float, np.ndarray]:
    """Return the b-value, and the unit direction in LPS, which is 0 where none is stated."""
    bval = b_value(frame)
    direction = _direction(frame) if bval else None
    if direction is None or direction.shape != (3,) or not np.isfinite(direction).all():
        return bval, np.zeros(3)
    length = float(np.linalg.norm(direction))
    shortest, longest = _SHORTENED_GRADIENT
    if frame.maker in ("ge", "canon") and shortest < length < longest:
        steps = round(bval * length**2 / _B_VALUE_STEP)
        bval = _B_VALUE_STEP * max(steps, 1)
    return bval, unit_vectors(direction)


def _private_b_value(frame: Attributes) -> float | None:
    if frame.maker == "canon":
        comment = _canon_comment(frame)
        return None if comment is None else comment[0]
    if frame.maker not in _PRIVATE_B_VALUES:
        return None
    bval = frame.number(*_PRIVATE_B_VALUES[frame.maker])
    if frame.maker == "ge" and bval:
        return bval % _GE_B_VALUE_MODULUS
    if frame.maker == "siemens" and bval is None and "DIFFUSION" in frame.image_type:
        stated = frame.csa_numbers("B_value")
        return None if stated is None else float(stated[0])
    return bval


def _direction(frame: Attributes) -> np.ndarray | None:
    """Return the gradient in LPS, of whatever length the maker gives it."""
    if frame.maker == "uih":
        along_image_axes = frame.numbers(_UIH_DIRECTION, "<f8")
        if along_image_axes is not None:
            return along_image_axes @ _image_axes(frame)
    if frame.maker == "ge":
        logical = _vector_in_three_tags(frame, _GE_DIRECTION)
        if logical is not None:
            return _from_logical_axes(logical, frame)

    public = _public_direction(frame)
    if frame.maker == "canon" and (public is None or not public.any()):
        comment = _canon_comment(frame)
        if comment is not None:
            _, x, y, z = comment
            return _from_logical_axes(np.array([y, x, z]), frame)
    if public is not None:
        return public

    if frame.maker == "philips":
        return _vector_in_three_tags(frame, _PHILIPS_DIRECTION, "<f4")
    if frame.maker == "siemens":
        private = frame.numbers(_SIEMENS_DIRECTION, "<f8")
        return frame.csa_numbers("DiffusionGradientDirection") if private is None else private
    return None


def _public_direction(frame: Attributes) -> np.ndarray | None:
    """Enhanced files keep it one sequence deeper than other attributes."""
    nested = frame.get("DiffusionGradientDirectionSequence")
    holder = Attributes(nested[0]) if nested else frame
    return holder.numbers("DiffusionGradientOrientation")


def _canon_comment(frame: Attributes) -> list[float] | None:
    """Return the b-value and the three parts of the direction."""
    match = _CANON_COMMENT.search(frame.text("ImageComments"))
    return [float(number) for number in match.groups()] if match else None


def _vector_in_three_tags(
    frame: Attributes, tags: list[Key], binary: str | None = None
) -> np.ndarray | None:
    parts = [frame.number(tag, binary) for tag in tags]
    if all(part is None for part in parts):
        return None
    return np.array([part or 0 for part in parts], float)


def _image_axes(frame: Attributes) -> np.ndarray:
    """Return the directions of a row, of a column and of the normal, as the rows of a matrix."""
    row, column = frame.cosines
    return np.array([row, column, np.cross(row, column)])


def _from_logical_axes(gradient: np.ndarray, frame: Attributes) -> np.ndarray:
    """Turn GE's axes, which are those of readout, phase encoding and slice, into LPS."""
    axes = _image_axes(frame)
    plane = int(np.abs(axes[2]).argmax())
    x, y, z = gradient * _GE_SIGNS[plane]
    if frame.get("InPlanePhaseEncodingDirection") == "ROW":
        x, y = y, -x
    return np.array([x, y, z]) @ axes
