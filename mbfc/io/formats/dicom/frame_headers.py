"""What the header of a DICOM file says about the scan to which each of its frames belongs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mbfc.errors import MbfcError, require
from mbfc.io.discovery import header_kinds
from mbfc.io.discovery.kinds import Kind, ScanType, strongest
from mbfc.io.discovery.origins import SPLIT_RUN
from mbfc.io.formats.dicom.attributes import Attributes, as_text
from mbfc.io.formats.dicom.datasets import damage_message, holds_image, read_dataset
from mbfc.io.formats.dicom.diffusion import b_value
from mbfc.io.formats.dicom.pixels import can_hold_colour, is_in_colour
from mbfc.io.limits import MAX_DICOM_FRAMES

_GE_PART = (0x0043, 0x102F)
_GE_SEQUENCE = (0x0019, 0x109E)
_GE_SLICE_COUNT = (0x0021, 0x104F)
_PHILIPS_SLICE_COUNT = (0x2001, 0x1018)
_PARAMETRIC_MAP = "1.2.840.10008.5.1.4.1.1.30"
# Sorting takes time for each frame that a file claims, so the claim must fit the file's size.
_FEWEST_BYTES_OF_A_FRAME = 16


@dataclass(frozen=True, kw_only=True)
class FrameHeader:
    """What sorting needs to know of a frame.

    Attributes:
        path: Its file.
        index: Its place in that file.
        series_uid: Its series.
        instance_uid: Its file's identity, which a copy shares.
        instance: Its file's instance number.
        title: The series' number and description.
        scan_type: What kind of image it is.
        can_hold_colour: Its file has three channels or a palette.
        in_colour: Its file does show colours.
        is_localiser: It calls itself one.
        is_derived: It says that it was computed from other images.
        can_be_negative: Its stored type or its scaling allows negative values.
        echo: Its echo's number.
        echo_ms: Its echo time.
        size: Its rows and columns.
        cosines: The directions of a row and of a column, or nothing.
        position: That of its first pixel, to a tenth of a millimetre, or nothing.
        stack_id: The slab to which the scanner assigns it, or ``""``.
        stated_slices: How many images the scanner says that there are, or 0.
        is_weighted: It has a b-value.
        is_classic: It has a file to itself.
        moment: The study, protocol and time of its acquisition, or nothing.
        split_run: What it shares with the other series of a run that has one for each volume.
        copy: Which copy of the same frame it is, from 1.
        slab: The number of its slab if the series has to be split into slabs, and else 0.
    """

    path: Path
    index: int
    series_uid: str
    instance_uid: str
    instance: int
    title: str
    scan_type: ScanType
    can_hold_colour: bool
    in_colour: bool
    is_localiser: bool
    is_derived: bool
    can_be_negative: bool
    echo: int
    echo_ms: float
    size: tuple[int, int]
    cosines: tuple[float, ...]
    position: tuple[float, ...]
    stack_id: str
    stated_slices: int
    is_weighted: bool
    is_classic: bool
    moment: tuple[str, ...]
    split_run: tuple[str, ...]
    copy: int = 1
    slab: int = 0


def frame_headers_of(path: Path) -> list[FrameHeader]:
    """Describe each frame of a file. An object that is no image has none."""
    dataset = read_dataset(path, pixels=False)
    if not holds_image(dataset, path):
        return []
    try:
        count = int(dataset.get("NumberOfFrames") or 1)
        with_groups = len(dataset.get("PerFrameFunctionalGroupsSequence", []))
        can_hold = with_groups + path.stat().st_size // _FEWEST_BYTES_OF_A_FRAME
        require(0 < count <= min(can_hold, MAX_DICOM_FRAMES), f"it claims {count} frames")
        in_colour = is_in_colour(dataset, path)
        # The frames that have no functional groups of their own are all alike.
        distinct = range(min(count, with_groups + 1))
        headers = [_frame_header(dataset, path, index, in_colour=in_colour) for index in distinct]
        alike = [replace(headers[-1], index=index) for index in range(len(headers), count)]
        return headers + alike
    except Exception as error:  # pydicom parses each value only when it is asked for.
        raise MbfcError(damage_message(path, error)) from error


def _frame_header(dataset: Any, path: Path, index: int, *, in_colour: bool) -> FrameHeader:
    frame = Attributes(dataset, index)
    description = as_text(dataset.get("SeriesDescription"))
    frame_type = header_kinds.words_of(frame.get("FrameType") or frame.image_type)
    split_run: tuple[str, ...] = ()
    if SPLIT_RUN in frame.image_type and dataset.get("SeriesTime"):
        # The normalised reconstruction of a run has another field than the plain one.
        keywords = ("StudyInstanceUID", "SeriesTime", "ProtocolName")
        split_run = (*_texts(dataset, keywords), str("NORM" in frame.image_type))
    moment = _texts(dataset, ("StudyInstanceUID", "ProtocolName", "AcquisitionTime"))
    is_signed = dataset.get("PixelRepresentation") != 0  # Floats have no such attribute.
    return FrameHeader(
        path=path,
        index=index,
        series_uid=str(dataset.SeriesInstanceUID),
        instance_uid=str(dataset.get("SOPInstanceUID")),
        instance=int(dataset.get("InstanceNumber") or 0),
        title=f"series{dataset.get('SeriesNumber') or 0}_{description}",
        scan_type=_scan_type(frame),
        can_hold_colour=can_hold_colour(dataset),
        in_colour=in_colour,
        is_localiser="LOCALIZER" in frame_type,
        is_derived="DERIVED" in frame_type,
        can_be_negative=is_signed or (frame.number("RescaleIntercept") or 0) < 0,
        echo=int(np.ravel(dataset.get("EchoNumbers") or 1)[0]),
        echo_ms=round(frame.number("EffectiveEchoTime") or frame.number("EchoTime") or 0, 2),
        size=(dataset.get("Rows"), dataset.get("Columns")),
        cosines=tuple(map(float, frame.get("ImageOrientationPatient", ()))),
        position=tuple(round(float(value), 1) for value in frame.get("ImagePositionPatient", ())),
        stack_id=frame.text("StackID"),
        stated_slices=_stated_slices(frame),
        is_weighted=b_value(frame) > 0,
        is_classic=frame.is_classic,
        moment=moment if all(moment) else (),
        split_run=split_run,
    )


def _texts(dataset: Any, keywords: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(as_text(dataset.get(keyword)) for keyword in keywords)


def _stated_slices(frame: Attributes) -> int:
    count = frame.number("ImagesInAcquisition")
    if not count and frame.maker == "philips":
        count = frame.number(_PHILIPS_SLICE_COUNT, "<i4")
    if not count and frame.maker == "ge":
        count = frame.number(_GE_SLICE_COUNT, "<i2")
    return int(count or 0)


def _scan_type(frame: Attributes) -> ScanType:
    """Weigh what the frame, its file and its maker's private tags state."""
    evidence = [header_kinds.by_modality(frame.dataset.get("Modality"))]
    for keyword in ("ComplexImageComponent", "FrameType", "ImageType"):
        evidence.append(header_kinds.by_image_type(frame.get(keyword), keyword))
        evidence.append(header_kinds.by_image_type(frame.dataset.get(keyword), keyword))
    if frame.dataset.get("SOPClassUID") == _PARAMETRIC_MAP:
        evidence.append(ScanType(Kind.MAP, "DICOM's parametric map"))
    if frame.maker == "ge":
        by_private_tags = header_kinds.by_ge_tags(
            part=frame.number(_GE_PART, "<i2"),
            sequence=frame.text(_GE_SEQUENCE),
            instance=int(frame.get("InstanceNumber", 0)),
            locations=frame.number(_GE_SLICE_COUNT, "<i2"),
        )
        evidence.append(by_private_tags)
    return strongest(evidence)
