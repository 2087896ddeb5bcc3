"""The one error and the one warning that mbfc raises about its input."""

from collections.abc import Iterator
from contextlib import contextmanager


class MbfcError(ValueError):
    """Input that cannot be used. The message gives the cause and the way out."""


class MbfcWarning(UserWarning):
    """The work was done, but the result deserves a look."""


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put ``name`` in front of any :class:`MbfcError` raised by code that sees only voxels."""
    try:
        yield
    except MbfcError as error:
        if str(error).startswith(f"{name}: "):
            raise
        raise MbfcError(f"{name}: {error}") from error.__cause__


def require(condition: object, message: str) -> None:
    """Raise :class:`MbfcError` with ``message`` unless ``condition`` holds."""
    if not condition:
        raise MbfcError(message)
