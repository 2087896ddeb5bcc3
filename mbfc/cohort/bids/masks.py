"""Finding a scan's mask or weights in the derivatives of another pipeline, such as fMRIPrep."""

from dataclasses import dataclass
from pathlib import Path

from mbfc.errors import require
from mbfc.io.discovery.bids import parts_of
from mbfc.io.discovery.listing import names_in_folder, span_of_prefix
from mbfc.io.formats.names import NIFTI, stem_of, suffix_of

# These entities say what a derivative shows, and the others which scan it was made from.
_CONTENT_KEYS = ("desc", "label", "seg", "atlas")
# Among several files of one scan, the first of these is taken. White matter is the usual weight.
_PREFERRED_CONTENTS = {
    "mask": ("desc-brain", "label-brain", ""),
    "weights": ("", "label-WM", "label-brain", "desc-brain"),
}
_LESIONS = {"label-L", "label-lesion", "desc-lesion"}  # These are the last place to fit in.
_FOREGROUND = "desc-foreground"  # --save-mask writes this, followed by the scan's suffix.
_NATIVE_SPACES = ("orig", "individual")


@dataclass(frozen=True)
class _Candidate:
    """A file that was made from the scan.

    Attributes:
        path: The file.
        content: Its entities that say what it shows, such as ``desc-brain``.
        shared_entities: How many of the scan's entities its name has.
    """

    path: Path
    content: str
    shared_entities: int


def find_in_derivatives(place: Path, kind: str, *, label_maps: bool) -> Path | None:
    """Find the mask or the weights of a scan by the entities in their names.

    Args:
        place: The path that the raw scan would have in the derivatives.
        kind: ``mask`` or ``weights``.
        label_maps: Whether the user chose labels, so that a ``dseg`` file is the better mask.

    Returns:
        The file that names the scan most closely, or ``None`` if none belongs to it.

    Raises:
        MbfcError: If several fit equally well.
    """
    if kind == "weights":
        suffixes = ["weights", "probseg"]
    else:
        suffixes = ["dseg", "mask"] if label_maps else ["mask"]
    participant, _, _ = place.name.partition("_")
    names = names_in_folder(place.parent)
    files = [place.with_name(name) for name in names[span_of_prefix(names, f"{participant}_")]]
    for suffix in suffixes:
        candidates = _candidates(place, files, suffix)
        if candidates:
            return _choose(candidates, place, kind)
    return None


def _candidates(place: Path, files: list[Path], suffix: str) -> list[_Candidate]:
    """Return the images with that suffix which name no entity and no space but the scan's own."""
    scan_entities, scan_suffix = parts_of(place)
    own_spaces = {f"space-{space}" for space in (*_NATIVE_SPACES, scan_suffix)}
    candidates = []
    for path in files:
        entities, file_suffix = parts_of(path)
        if file_suffix != suffix or suffix_of(path) not in NIFTI:
            continue
        if _LESIONS.intersection(entities):
            continue
        content = [entity for entity in entities if entity.partition("-")[0] in _CONTENT_KEYS]
        origin = set(entities) - set(content) - own_spaces
        content_text = "_".join(content)
        if content_text.startswith(_FOREGROUND) and content_text != _FOREGROUND + scan_suffix:
            continue
        if origin <= set(scan_entities):
            candidates.append(_Candidate(path, content_text, len(origin)))
    return candidates


def _choose(candidates: list[_Candidate], place: Path, kind: str) -> Path:
    """Prefer what the file shows, and then how closely it names the scan."""
    _, scan_suffix = parts_of(place)
    for content in (*_PREFERRED_CONTENTS[kind], _FOREGROUND + scan_suffix):
        preferred = [candidate for candidate in candidates if candidate.content == content]
        if preferred:
            candidates = preferred
            break
    most_entities = max(candidate.shared_entities for candidate in candidates)
    closest = [
        candidate.path for candidate in candidates if candidate.shared_entities == most_entities
    ]
    require(
        len(closest) == 1,
        f"{place.parent}: it is not clear which {kind} to take among "
        f"{', '.join(path.name for path in closest)}. "
        f"Link or copy the right one to {stem_of(place)}_{kind}.nii.gz there.",
    )
    return closest[0]
