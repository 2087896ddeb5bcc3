"""Finding, on Python's call stack, the MONAI workflow that is running a config.

MONAI evaluates a config's ``$`` expressions without telling them which file they are in, which
workflow runs them, or which flags the user gave. A bundle needs all three: to use the weights
beside it, to run an edited copy, and to refuse a misspelt flag. They are held by the callers of
the expression, so this module looks there. No other module does. It relies only on public names of
``monai.bundle``: two classes, and the parameters of ``create_workflow``.
"""

import inspect
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any

# What monai.bundle.run takes for itself. Every other keyword overrides an id of the config.
_WORKFLOW_ARGUMENTS = {"meta_file", "logging_file", "tracking", "run_id", "init_id", "final_id"}


@dataclass(frozen=True)
class Launch:
    """What ``monai.bundle.run`` was given.

    Attributes:
        config_files: The config, and then its overlays.
        overridden_ids: The ids that were set by flags or keywords.
    """

    config_files: list[Path]
    overridden_ids: list[str]


def running_workflow() -> Any:
    """Return the ``ConfigWorkflow`` that has called this code, or ``None``."""
    return _nearest_instance("ConfigWorkflow")


def running_id() -> str | None:
    """Return the id of the config's expression that has called this code, or ``None``."""
    expression = _nearest_instance("ConfigExpression")
    return None if expression is None else expression.get_id()


def running_launch() -> Launch | None:
    """Return how the running workflow was started, or ``None`` if a program built it itself."""
    workflow = running_workflow()
    for frame in _callers():
        function = (frame.f_globals.get("__name__"), frame.f_code.co_name)
        if function != ("monai.bundle.scripts", "create_workflow"):
            continue
        arguments = frame.f_locals
        if not any(value is workflow for value in arguments.values()):
            return None  # This call started an outer workflow, which has built ours.
        files = arguments["config_file"]
        if not isinstance(files, list | tuple):
            files = [files]
        ids = [name for name in arguments["kwargs"] if name not in _WORKFLOW_ARGUMENTS]
        return Launch([Path(file) for file in files], ids)
    return None


def _nearest_instance(class_name: str) -> Any:
    """Return the ``self`` of the nearest method of this class of ``monai.bundle``, or ``None``."""
    monai_class = getattr(sys.modules.get("monai.bundle"), class_name, None)
    if monai_class is None:
        return None
    for frame in _callers():
        if isinstance(frame.f_locals.get("self"), monai_class):
            return frame.f_locals["self"]
    return None


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back
