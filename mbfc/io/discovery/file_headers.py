"""What the header of a file other than DICOM tells about its scan, before the scan is read."""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mbfc.io.formats.detached import read_header
from mbfc.io.formats.detect import Format, format_of
from mbfc.io.scan import COLOUR

_CHANNEL_COUNTS_OF_COLOUR = {"3", "4"}


@dataclass(frozen=True)
class FileHeader:
    """What discovery needs of a header.

    Attributes:
        keys: Those that may state its kind, or hold a gradient table.
        grid: The shape and affine of a NIfTI image, which are only ever compared.
        can_hold_colour: Its voxels have three or four channels, or a palette.
    """

    keys: dict[str, Any] = field(default_factory=dict)
    grid: Hashable = None
    can_hold_colour: bool = False


def header_of(path: Path) -> FileHeader:
    """Read a file's header. One that is damaged tells nothing, and its reader will say why."""
    try:
        return _read(path) if path.is_file() else FileHeader()
    except Exception:  # The parsers raise many classes.
        return FileHeader()


def is_in_colour(path: Path) -> bool:
    """Read a file to learn whether it shows colours. Grey is often stored in equal channels."""
    from mbfc.io.read_write import read_file  # That module builds on this package.

    try:
        read_file(path)
    except Exception as error:
        return str(error) == COLOUR
    return False


def _read(path: Path) -> FileHeader:
    file_format = format_of(path)
    if file_format in (Format.NIFTI, Format.PAIR):
        return _read_nifti(path, is_pair=file_format is Format.PAIR)
    if file_format in (Format.NRRD, Format.METAIMAGE):
        header = read_header(path)
        return FileHeader(header.keys, can_hold_colour=_states_channels(header.fields))
    if file_format is Format.MGH:
        from mbfc.io.formats import mgh

        return FileHeader({"mgh_intent": mgh.intent_of(path)})
    if file_format in (Format.PICTURE, Format.TIFF):
        return _read_picture(path)
    return FileHeader()


def _read_nifti(path: Path, *, is_pair: bool) -> FileHeader:
    from mbfc.io.formats import nifti

    image = nifti.load(path, is_pair=is_pair)
    affine = image.header.get_best_affine() if image.affine is None else image.affine
    return FileHeader(
        {"intent_code": image.header.get("intent_code")},
        grid=(image.shape[:3], (affine.round(2) + 0).tobytes()),
        can_hold_colour=bool(image.get_data_dtype().names),
    )


def _states_channels(fields: dict[str, str]) -> bool:
    """MetaImage counts its channels. In NRRD they are any short axis of single bytes."""
    counts = {fields.get("ElementNumberOfChannels", "")}
    if re.search("char|int8", fields.get("type", "")):
        counts.update(fields.get("sizes", "").split())
    return bool(counts & _CHANNEL_COUNTS_OF_COLOUR)


def _read_picture(path: Path) -> FileHeader:
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pillow warns of large pictures, and of odd tags.
        with Image.open(path) as picture:
            return FileHeader(can_hold_colour=Image.getmodebase(picture.mode) != "L")
