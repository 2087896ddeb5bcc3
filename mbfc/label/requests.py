"""Reading a client's request. Each entry is used, or is refused with the reason."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

from fastapi import HTTPException

from mbfc.correction.estimate import checked_device
from mbfc.errors import MbfcError, require

Request = dict[str, Any]

# Entries that the server adds. They replace anything that a client sent under these names.
ALLOWED_FOLDER = "mbfc_folder"
UPLOAD_NAME = "mbfc_upload_name"

# What MONAI Label and its clients put into requests, for their own use.
COMMON_ENTRIES = ("model", "client_id", "logging", "gpus", "multi_gpu")
INFERENCE_ENTRIES = (
    *COMMON_ENTRIES,
    *("image", "description", "session", "timeout", "save_label", "label_tag"),
    *("images", "labels", "max_workers", "max_batch_size", "_id", "_image_id"),  # In a batch.
    *(ALLOWED_FOLDER, UPLOAD_NAME),
)


@contextmanager
def refusing_bad_input() -> Iterator[None]:
    """Turn an error about the input into a reply with status 400."""
    try:
        yield
    except MbfcError as error:
        raise HTTPException(400, str(error)) from error


def check_entries(request: Request, options: Iterable[str], others: Iterable[str]) -> None:
    """Refuse an entry that is neither one of a task's options nor among the others."""
    options = list(options)
    unknown = set(request) - {*options, *others}
    if unknown:
        name = min(unknown)
        similar = get_close_matches(name, options, n=1)
        advice = f"Did you mean {similar[0]}?" if similar else f"It takes {', '.join(options)}."
        raise MbfcError(f"{request.get('model')} has no option {name!r}. {advice}")


def device_of(request: Request) -> str | None:
    """Return the device that a request names, or ``None`` for the CPU."""
    device = request.get("device") or "cpu"
    require(isinstance(device, str), f"device must be a name such as cpu or cuda, not {device!r}.")
    if device == "cpu":
        return None
    try:
        return str(checked_device(device))
    except MbfcError:
        raise MbfcError(f"the server has no device {device!r}. Ask for cpu.") from None
