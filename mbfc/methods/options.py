"""Checking a method's options against the annotations of its dataclass."""

import re
from collections.abc import Sequence
from dataclasses import fields
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from mbfc.errors import MbfcError, require

_TRUTH_VALUES = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_TYPE_IN_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
_LIST_ITEM = re.compile(r"[^x,\s()\[\]]+")  # In "50x30", "50,30" or "[50, 30]".


def checked_options(method: str, method_class: type, options: dict[str, Any]) -> dict[str, Any]:
    """Return ``options`` in the types that the class declares, or say which one is wrong."""
    declared_types = {field.name: field.type for field in fields(method_class)}
    checked = {}
    for name, value in options.items():
        require(
            name in declared_types,
            f"method {method} has no option {name!r}. "
            f"Its options are: {', '.join(declared_types) or 'none'}.",
        )
        checked[name] = _checked_value(name, value, declared_types[name])
    return checked


def _checked_value(name: str, value: Any, declared_type: Any) -> Any:
    if isinstance(declared_type, UnionType):  # Such as int | None.
        if value is None and NoneType in get_args(declared_type):
            return None
        declared_type = get_args(declared_type)[0]
    try:
        if get_origin(declared_type) is Sequence:
            return _whole_numbers(value)
        if declared_type is bool:
            return _TRUTH_VALUES[str(value).lower()]
        return declared_type(str(value))  # Going through text, int refuses 2.5 and does not round.
    except (KeyError, ValueError):
        expected = _TYPE_IN_WORDS.get(declared_type, "whole numbers such as 50x50x30")
        raise MbfcError(f"option {name} needs {expected}, not {value!r}.") from None


def _whole_numbers(value: Any) -> tuple[int, ...]:
    if isinstance(value, str):
        items = _LIST_ITEM.findall(value)
    elif hasattr(value, "__len__"):
        items = value
    else:
        items = [value]
    return tuple(int(str(item)) for item in items)
