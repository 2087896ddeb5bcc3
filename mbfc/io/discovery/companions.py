"""Files that accompany a scan, such as its mask, and are no scans themselves."""

from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path

from mbfc.io.formats.names import WRITABLE, is_present, stem_of

# The last word of such a file's name, as in sub01_mask.nii.gz.
_COMPANION_TAGS = (
    "mask",
    "tissue",
    "labels",
    "seg",
    "dseg",
    "probseg",
    "field",
    "clean",
    "memberships",
)
COMPANION_REASON = "its name marks a mask, a label map or a field."  # Why such a file is skipped.


def tag_of(path: Path) -> str:
    """Return the last word of a file's name, in lower case."""
    words = stem_of(path).lower().replace("-", "_").split("_")
    return words[-1]


def is_companion(path: Path) -> bool:
    """Say whether a name marks a mask, a label map or a field."""
    return tag_of(path) in _COMPANION_TAGS


def companion_of(scan: Path, tags: Sequence[str], folder: Path | None = None) -> Path | None:
    """Find the companion of a scan, in any format.

    Args:
        scan: For ``sub01_T1w.nii``, the companion is ``sub01_T1w_TAG`` or else ``sub01_TAG``.
        tags: The tags to try, in order.
        folder: Where to look. By default that is beside the scan.
    """
    folder = folder or scan.parent
    stem = stem_of(scan)
    without_last_word = stem.rpartition("_")[0] or stem
    for start, tag, suffix in product((stem, without_last_word), tags, WRITABLE):
        candidate = folder / f"{start}_{tag}{suffix}"
        if _is_file_or_broken_link(candidate):
            return candidate
    return None


def mask_file_for(place: Path, tag: str, scans: Iterable[Path]) -> Path | None:
    """Find a scan's mask or weights in a folder of such files, in any format.

    Args:
        place: The path that the scan would have in that folder.
        tag: ``mask`` or ``weights``. Failing a name with this tag, the scan's own name is taken.
        scans: The scan's files, none of which can be its own mask.
    """
    tagged = companion_of(place, [tag])
    if tagged:
        return tagged
    scan_files = {file.resolve() for file in scans}
    for suffix in WRITABLE:
        candidate = place.with_name(stem_of(place) + suffix)
        if _is_file_or_broken_link(candidate) and candidate.resolve() not in scan_files:
            return candidate
    return None


def _is_file_or_broken_link(path: Path) -> bool:
    """A link to nothing counts, so that its reader can tell the user to fetch it."""
    return is_present(path) and not path.is_dir()
