"""Which acquisition a scan comes from, as far as its name and its sidecar tell."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mbfc.io.discovery import bids
from mbfc.io.discovery.header_kinds import words_of
from mbfc.io.discovery.name_kinds import endings_of
from mbfc.io.formats.names import stem_of, suffix_of

# Siemens XA marks with this word of ImageType a run that it exports as a series for each volume.
SPLIT_RUN = "MFSPLIT"

# The entities in which the files of one collection differ. A member need not have all of them.
_COLLECTION_ENTITY = re.compile(r"(echo|flip|inv)-\d+|mt-(on|off)")
_ECHO_ENTITY = re.compile(r"echo-(\d+)")
_PART_ENTITY = re.compile(r"part-(mag|phase|real|imag)")
# A file with one of these BIDS suffixes belongs to a collection even without such an entity.
_COLLECTION_SUFFIXES = ("MEGRE", "MESE", "VFA", "IRT1", "MP2RAGE", "MPM", "MTS", "MTR")
# MPM and MTS collections name their members' weighting at the start of the acq entity.
_WEIGHTING = re.compile(r"^acq-(MTw|PDw|T1w)")
# Blood flow is the ratio of these two.
_PERFUSION_SUFFIXES = ("asl", "m0scan")
# Where the names of one acquisition's files can begin to differ.
_FIRST_DIFFERENCE = re.compile(
    r"_(?:e\d|real|imaginary|echo-|part-|acq-|flip-|inv-|mt-)|^(?:echo|part|flip|inv|mt)-"
)


@dataclass(frozen=True)
class Origin:
    """Where a scan comes from. The hashable values are only ever compared.

    Attributes:
        series: Equal for the scans of one acquisition.
        place: What tells it from the others in that series.
        echo: Its echo's number, if it has one.
        first_echo: The ``series`` that its first echo has if that is named without a number.
        moment: The protocol and time, by which parts that are stored as several series meet.
        echo_time: What tells it from the other echoes of that moment if they have no numbers.
    """

    series: Hashable
    place: Hashable = None
    echo: int | None = None
    first_echo: Hashable = None
    moment: Hashable = None
    echo_time: Hashable = None


def is_perfusion(path: Path) -> bool:
    """Say whether a BIDS name is that of arterial spin labelling, or of its M0 scan."""
    return bids.is_bids_name(path) and bids.parts_of(path)[1] in _PERFUSION_SUFFIXES


def origin_of(path: Path, sidecar: Mapping[str, Any], grid: Hashable = None) -> Origin:
    """Return the origin of a file other than DICOM.

    Args:
        path: The file. Only files of one folder and one format can share an acquisition.
        sidecar: The content of its JSON sidecar.
        grid: Its shape and affine. ASL and its M0 scan share a field only on one grid.
    """
    folder = path.absolute().parent
    shared_name, in_collection = _shared_name(path)
    file_format = suffix_of(path).removesuffix(".gz")
    series: Hashable = (folder, shared_name, in_collection, file_format, grid)

    first_echo = None
    if endings_of(path).echo and not in_collection:
        # ``gre`` may be the first echo beside ``gre_e2``, but is another scan beside ``gre_e1``.
        first_echo = series
        series = (series, "echoes")
    if SPLIT_RUN in words_of(sidecar.get("ImageType")) and sidecar.get("SeriesTime"):
        run = [str(sidecar.get(key)) for key in ("SeriesTime", "ProtocolName", "ImageType")]
        series = (folder, file_format, *run)

    moment = None if bids.is_bids_name(path) else _moment_of(sidecar)
    return Origin(
        series,
        place=stem_of(path),
        echo=_echo_number(path, sidecar),
        first_echo=first_echo,
        moment=(folder, moment) if moment else None,
        echo_time=str(sidecar.get("EchoTime")),
    )


def shared_start(path: Path) -> str:
    """Return how the names of all files of this file's acquisition start."""
    stem = stem_of(path)
    if bids.is_bids_name(path):
        stem = stem.rpartition("_")[0]
    return _FIRST_DIFFERENCE.split(stem, maxsplit=1)[0]


def _shared_name(path: Path) -> tuple[str, bool]:
    """Return a name without what varies within an acquisition, and whether it is a collection's."""
    endings = endings_of(path)
    if endings.echo or endings.part:
        words = endings.start.split("_")
        tail = endings.slice + endings.rest
    else:
        words = stem_of(path).split("_")
        tail = ""
    suffix = words[-1] if bids.is_bids_name(path) else ""
    if suffix in ("magnitude1", "magnitude2"):
        words[-1] = "magnitude-"
    elif suffix in _PERFUSION_SUFFIXES:
        words[-1] = "perfusion-"
    elif suffix in ("MPM", "MTS"):
        words = [_WEIGHTING.sub("acq-", word) for word in words]

    in_collection = suffix in _COLLECTION_SUFFIXES
    shared_words = []
    for word in words:
        if _COLLECTION_ENTITY.fullmatch(word):
            in_collection = True
        elif not _PART_ENTITY.fullmatch(word):
            shared_words.append(word)
    return "_".join(shared_words) + tail, in_collection


def _echo_number(path: Path, sidecar: Mapping[str, Any]) -> int | None:
    """Take the number from the BIDS entity, or else dcm2niix's ending, or else the sidecar."""
    number = endings_of(path).echo or str(sidecar.get("EchoNumber")).removesuffix(".0")
    for word in stem_of(path).split("_"):
        entity = _ECHO_ENTITY.fullmatch(word)
        if entity:
            number = entity[1]
    return int(number) if re.fullmatch(r"[0-9]{1,4}", number) else None


def _moment_of(sidecar: Mapping[str, Any]) -> str:
    if sidecar.get("SeriesInstanceUID"):
        return str(sidecar["SeriesInstanceUID"])
    protocol_and_time = [sidecar.get("ProtocolName"), sidecar.get("AcquisitionTime")]
    return str(protocol_and_time) if all(protocol_and_time) else ""
