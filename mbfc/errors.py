"""The errors and the warning that mbfc raises about its input."""

from collections.abc import Iterator
from contextlib import contextmanager


class MbfcError(ValueError):
    """Input that cannot be used. The message gives the cause and the way out.

    Example:
        >>> import numpy as np
        >>> import mbfc
        >>> try:
        ...     mbfc.correct(np.zeros((8, 8, 8)))
        ... except mbfc.MbfcError as error:
        ...     print("blank" in str(error))
        True
    """


class BlankError(MbfcError):
    """There is nothing to fit: the image is blank, or its mask holds no usable voxel."""


class MbfcWarning(UserWarning):
    """The work was done, but the result deserves a look.

    To stop at such a result instead, use ``warnings.simplefilter("error", mbfc.MbfcWarning)``.
    """


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a file's name in front of any :class:`MbfcError` that the block raises.

    Code that sees only voxels cannot name the file itself.
    """
    try:
        yield
    except MbfcError as error:
        if str(error).startswith(f"{name}: "):
            raise
        kind = BlankError if isinstance(error, BlankError) else MbfcError
        raise kind(f"{name}: {error}") from error.__cause__


def require(condition: object, message: str) -> None:
    """Raise :class:`MbfcError` with ``message`` unless ``condition`` holds."""
    if not condition:
        raise MbfcError(message)
