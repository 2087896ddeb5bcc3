"""Bringing the perceptrons' inputs and outputs into a useful range."""

from mbfc.backend.arrays import Array, namespace


def log_amplitude(mean_square: Array) -> Array:
    """Turn a mean square of the log field into a feature: about 0 at 5 %, and -3 at none."""
    return 0.5 * namespace(mean_square).log(mean_square + 1e-5) + 3


def soft_clip(values: Array, limit: float) -> Array:
    """Leave small values nearly alone, and keep large ones between ``-limit`` and ``limit``."""
    return limit * namespace(values).tanh(values / limit)


def signed_log(values: Array) -> Array:
    """Compress large values of either sign, much as ``asinh`` does but in far less time."""
    xp = namespace(values)
    return xp.copysign(xp.log(abs(values) + 1), values) / 1.5
