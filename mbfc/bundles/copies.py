"""The generated copies at the top of a bundle, and telling which of two files was edited.

``--config_file bundles/NAME/inference.json`` needs the config, the metadata and the logging config
at the top of the bundle, while MONAI's specification wants them in ``configs/``. So the files at
the top are copies. Each JSON copy is marked with the digest of what it was copied from. The file
whose contents no longer have that digest is the one that someone has edited.
"""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mbfc.errors import MbfcError
from mbfc.io.text import read_json, read_text

MARK = "_generated_"  # The key that only a copy has.
_DIGEST_LENGTH = 16  # Hexadecimal digits. The digest guards against mistakes, not against attacks.


def digest_of(config: dict[str, Any]) -> str:
    """Return a digest of a config's contents. Its mark, layout and line endings do not count."""
    contents = {key: value for key, value in config.items() if key != MARK}
    text = json.dumps(contents, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


def marked_digest(config: dict[str, Any]) -> str | None:
    """Return the digest that a copy had when it was generated, or ``None`` if it has no mark."""
    mark = config.get(MARK)
    return mark.get("digest") if isinstance(mark, dict) else None


def text_of_copy(original: Path) -> str:
    """Return what the generated copy of a file in ``configs/`` holds."""
    note = f"Generated from configs/{original.name} by scripts/sync_bundles.py. Edit that file."
    text = read_text(original)
    if original.suffix != ".json":
        return f"# {note}\n{text}"
    config = read_json(original)
    mark = {"note": note, "digest": digest_of(config)}
    if MARK in config:  # An edited copy was moved into configs/, with its old mark.
        return json.dumps(config | {MARK: mark}, indent=2) + "\n"
    return text.replace("{", f'{{\n  "{MARK}": {json.dumps(mark)},', 1)  # This keeps the layout.


def edited_one(original: Path, copy: Path, *, was_shipped: Callable[[str], bool]) -> Path:
    """Return the copy if it alone was edited, and otherwise the original.

    Args:
        original: A config in ``configs/``.
        copy: The file of the same name at the top of the bundle.
        was_shipped: Says whether mbfc has shipped a config with a given digest. That is how an
            unedited file is recognised when the copy has no mark.

    Raises:
        MbfcError: Both were edited, and they differ.
    """
    copied_config = read_json(copy)
    original_digest = digest_of(read_json(original))
    copy_digest = digest_of(copied_config)
    if copy_digest == original_digest:
        return original

    digest_when_copied = marked_digest(copied_config)

    def is_unedited(digest: str) -> bool:
        if digest_when_copied is None:
            return was_shipped(digest)
        return digest == digest_when_copied

    if is_unedited(copy_digest):
        return original
    if is_unedited(original_digest):
        return copy
    raise MbfcError(
        f"{original} and its copy {copy} were both edited, and they differ. "
        "Make them the same, or put all your changes into the first and delete the second."
    )
