"""Telling apart what lies in different places within one series: slabs, planes and pictures."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from mbfc.io.discovery.kinds import Kind, ScanType, strongest
from mbfc.io.formats.dicom.frame_headers import FrameHeader

# Cosines that differ by less than this differ only by rounding.
_SAME_DIRECTION = 0.01
# Fewer positions than this may be one plane of a three-plane localiser.
_FEWEST_SLICES_OF_A_SCAN = 3
# Steps between slices are equal if they differ by no more than this part, or by rounding.
_EVEN_STEP = 0.05
_ROUNDING_MM = 0.15

_Place = tuple[float, ...]


def with_one_direction(frames: Sequence[FrameHeader]) -> list[FrameHeader]:
    """Give the frames of a series whose cosines differ only by rounding the same, rounded ones."""
    directions: list[_Place] = []
    rounded = {}
    by_number = sorted(frames, key=lambda frame: (frame.instance, frame.cosines))
    for cosines in dict.fromkeys(frame.cosines for frame in by_number):
        similar = [direction for direction in directions if _is_same_direction(direction, cosines)]
        if not similar:
            directions.append(cosines)
        direction = similar[0] if similar else cosines
        rounded[cosines] = tuple(round(cosine, 2) + 0 for cosine in direction)  # -0 + 0 is 0.
    return [replace(frame, cosines=rounded[frame.cosines]) for frame in frames]


def with_pictures_marked(frames: Sequence[FrameHeader]) -> list[FrameHeader]:
    """Mark the frames of a series that are pictures for viewing, and no part of a scan.

    Those are pictures in colour, and the pictures of the plan that some exports add to a series.
    A series that is a localiser throughout is a scan like any other.
    """
    # A stack in colour may have grey slices, where nothing is overlaid.
    coloured_planes = {_plane_of(frame) for frame in frames if frame.in_colour}
    is_all_localiser = all(frame.is_localiser for frame in frames)
    stray = _stray_frame(frames)
    marked = []
    for frame in frames:
        evidence = ""
        if frame.can_hold_colour and _plane_of(frame) in coloured_planes:
            evidence = "it is in colour"
        elif frame.is_localiser and not is_all_localiser:
            evidence = "a localiser within the series"
        elif frame is stray:
            evidence = "one frame that does not fit the series"
        if evidence:
            scan_type = strongest([frame.scan_type, ScanType(Kind.PICTURE, evidence)])
            frame = replace(frame, scan_type=scan_type)
        marked.append(frame)
    return marked


def with_slabs_numbered(frames: Sequence[FrameHeader]) -> list[FrameHeader]:
    """Number the slabs of a series from 1, if they cannot be stacked into one scan.

    Classic files in different planes are told apart by their cosines alone, and get no number.
    """
    scanned = [frame for frame in frames if frame.scan_type.kind is not Kind.PICTURE]
    places: dict[_Place, dict[str, set[_Place]]] = defaultdict(lambda: defaultdict(set))
    for frame in scanned:
        places[frame.cosines][frame.stack_id].add(frame.position)
    split_planes = {plane for plane, stacks in places.items() if _lie_apart(list(stacks.values()))}
    has_planes_in_one_file = len(places) > 1 and not all(frame.is_classic for frame in scanned)
    if not split_planes and not has_planes_in_one_file:
        return list(frames)

    def slab_of(frame: FrameHeader) -> tuple[_Place, str]:
        return frame.cosines, (frame.stack_id if frame.cosines in split_planes else "")

    by_stack_id = sorted(scanned, key=lambda frame: (frame.stack_id.zfill(16), frame.cosines))
    slabs = dict.fromkeys(map(slab_of, by_stack_id))
    numbers = {slab: number for number, slab in enumerate(slabs, start=1)}
    return [
        frame
        if frame.scan_type.kind is Kind.PICTURE
        else replace(frame, slab=numbers[slab_of(frame)])
        for frame in frames
    ]


def _is_same_direction(first: _Place, second: _Place) -> bool:
    if len(first) != len(second):
        return False
    return bool(np.all(np.abs(np.subtract(first, second)) < _SAME_DIRECTION))


def _plane_of(frame: FrameHeader) -> tuple[_Place, tuple[int, int]]:
    return frame.cosines, frame.size


def _stray_frame(frames: Iterable[FrameHeader]) -> FrameHeader | None:
    """Return the one frame that differs in plane or size from the stack of all the others."""
    planes = defaultdict(list)
    for frame in frames:
        planes[_plane_of(frame)].append(frame)
    if len(planes) != 2:
        return None
    fewer, more = sorted(planes.values(), key=len)
    is_scan = len({frame.position for frame in more}) >= _FEWEST_SLICES_OF_A_SCAN
    return fewer[0] if is_scan and len(fewer) == 1 else None


def _lie_apart(stacks: list[set[_Place]]) -> bool:
    """Say whether parallel stacks, given as their slices' positions, are different slabs.

    They are not if they repeat one slab, perhaps with slices missing, or continue one another.
    """
    if len(stacks) < 2 or any(len(position) != 3 for stack in stacks for position in stack):
        return False
    pairs = list(combinations(stacks, 2))
    if any(first <= second or second <= first for first, second in pairs):
        return False
    if any(first & second for first, second in pairs):
        return True
    positions = np.array([position for stack in stacks for position in stack])
    main_axis = np.ptp(positions, axis=0).argmax()
    steps = np.diff(positions[positions[:, main_axis].argsort()], axis=0)
    usual_step = steps.mean(axis=0)
    tolerance_mm = max(_ROUNDING_MM, _EVEN_STEP * float(np.linalg.norm(usual_step)))
    return bool(np.abs(steps - usual_step).max() > tolerance_mm)
