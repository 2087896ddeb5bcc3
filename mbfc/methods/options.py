"""Checking a method's options against the annotations of its dataclass."""

import re
from collections.abc import Sequence
from dataclasses import fields
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from mbfc.errors import MbfcError, require

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def checked_options(method: str, kind: type, options: dict[str, Any]) -> dict[str, Any]:
    """Return ``options`` in the types that ``kind`` declares, or say which one is wrong."""
    declared = {field.name: field.type for field in fields(kind)}
    checked: dict[str, Any] = {}
    for name, value in options.items():
        require(
            name in declared,
            f"method {method} has no option {name!r}. "
            f"Its options are: {', '.join(declared) or 'none'}.",
        )
        wanted: Any = declared[name]
        if isinstance(wanted, UnionType):
            if value is None and NoneType in get_args(wanted):
                checked[name] = None
                continue
            wanted = get_args(wanted)[0]
        try:
            checked[name] = _convert(value, wanted)
        except (KeyError, ValueError):
            words = _WORDS.get(wanted, "whole numbers such as 50x50x30")
            raise MbfcError(f"option {name} needs {words}, not {value!r}.") from None
    return checked


def _convert(value: Any, wanted: Any) -> Any:
    if get_origin(wanted) is Sequence:
        parts = re.findall(r"[^x,\s()\[\]]+", value) if isinstance(value, str) else value
        return tuple(int(str(part)) for part in (parts if hasattr(parts, "__len__") else [parts]))
    return _TRUTH[str(value).lower()] if wanted is bool else wanted(str(value))
