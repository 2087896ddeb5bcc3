"""Which volume of a series each frame belongs to, and in which order the volumes come.

The standard gives no meaning to the order of files or frames, nor to instance numbers, and Philips
shuffles them. So the frames at each slice position are matched with those at the others by what
they say of themselves. The order in which they are stored decides only what that leaves open, and
only if it follows a pattern.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import isfinite
from typing import Protocol, TypeVar

import numpy as np

from mbfc.errors import require
from mbfc.io.formats.dicom.attributes import Attributes

# Each maker's counters of volumes, slowest first, with the binary type that implicit VR hides.
_PRIVATE_COUNTERS = {
    "philips": (
        ((0x2005, 0x1596), None),  # A diffusion volume's place in time.
        ((0x2005, 0x1063), "<i2"),  # The fMRI volume.
        ((0x2001, 0x1008), None),  # The cardiac or ASL phase.
        ((0x2005, 0x1412), None),  # The number of the b-value.
        ((0x2005, 0x1413), None),  # The number of the gradient direction.
    ),
    "ge": (((0x0019, 0x10A2), "<i4"),),  # The raw data's run number.
}
_PHILIPS_ASL_LABEL = (0x2005, 0x1429)
_CONTRAST_SETTINGS = (
    "EffectiveEchoTime",
    "EchoTime",
    "InversionTime",
    "InversionTimes",
    "FlipAngle",
    "RepetitionTime",
    "TriggerTime",
    "NominalCardiacTriggerDelayTime",
)
# Frames of one volume may state a gradient with different rounding.
_DIRECTION_DECIMALS = 3
_TIME_OF_DAY = re.compile(r"(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)")
_DATE_DIGITS = 8
_DAY_S = 24 * 60 * 60

_UNKNOWN_ORDER = (
    "its frames do not say which volume each belongs to, and their instance numbers follow no "
    "pattern. Export it again with all its attributes, or convert it with dcm2niix and check the "
    "result."
)


@dataclass(frozen=True, kw_only=True)
class VolumeClues:
    """What a frame says about its volume. A number that it does not state is 0.

    Attributes:
        acquisition: Its acquisition number.
        indices: The standard's own ordering: its dimension indices and temporal position.
        counters: The maker's private numbering of volumes, slowest first.
        settings: The weighting and timing with which it was acquired.
        time_s: The time of day at which it was acquired.
        instance: Its file's instance number.
        frame_index: Its place in that file.
    """

    acquisition: int
    indices: tuple[float, ...]
    counters: tuple[float, ...]
    settings: tuple[float, ...]
    time_s: float
    instance: int
    frame_index: int

    @property
    def stored_order(self) -> tuple[int, int, int]:
        """Its place in the order in which the series was stored."""
        return self.acquisition, self.instance, self.frame_index


class Slice(Protocol):
    """What ordering needs to know of a frame."""

    @property
    def clues(self) -> VolumeClues: ...

    @property
    def pixels(self) -> np.ndarray: ...


AnySlice = TypeVar("AnySlice", bound=Slice)


def clues_of(frame: Attributes, frame_index: int, bval: float, bvec: np.ndarray) -> VolumeClues:
    """Gather the clues of a frame that has this diffusion weighting."""
    dimension_indices = frame.numbers("DimensionIndexValues")
    indices = [] if dimension_indices is None else dimension_indices.tolist()
    indices += [frame.number("TemporalPositionIndex"), frame.number("TemporalPositionIdentifier")]
    counters = [frame.number(*counter) for counter in _PRIVATE_COUNTERS.get(frame.maker, ())]
    if frame.maker == "philips":  # The control images come before the labelled ones.
        counters.insert(0, float(frame.text(_PHILIPS_ASL_LABEL).startswith("L")))
    settings = [bval, *bvec.round(_DIRECTION_DECIMALS), *map(frame.number, _CONTRAST_SETTINGS)]
    return VolumeClues(
        acquisition=int(frame.get("AcquisitionNumber", 0)),
        indices=_finite_or_zero(indices),
        counters=_finite_or_zero(counters),
        settings=_finite_or_zero(settings),
        time_s=_time_of_day_s(frame),
        instance=int(frame.get("InstanceNumber", 0)),
        frame_index=frame_index,
    )


def sort_into_volumes(repeats: Sequence[Sequence[AnySlice]]) -> list[list[AnySlice]]:
    """Return the frames at each slice position in the order of the volumes.

    Args:
        repeats: For each slice position, the same number of frames, in any order.

    Raises:
        MbfcError: It cannot be known which frames belong together.
    """
    if len(repeats[0]) == 1:
        return [list(frames) for frames in repeats]
    identities = _identities(repeats)
    table = []
    for frames in repeats:
        table.append(
            sorted(frames, key=lambda frame: (identities[id(frame)], frame.clues.stored_order))
        )

    stored_ranks = _stored_ranks(table)
    has_pattern = _follows_pattern(stored_ranks)
    for frames in table:
        for first, second in pairwise(frames):
            if identities[id(first)] != identities[id(second)]:
                continue
            is_stored_apart = first.clues.stored_order != second.clues.stored_order
            require(
                (has_pattern and is_stored_apart) or np.array_equal(first.pixels, second.pixels),
                _UNKNOWN_ORDER,
            )

    first_slices = [identities[id(frame)] for frame in table[0]]
    order = _order_of_volumes(first_slices, stored_ranks, has_pattern=has_pattern)
    return [[frames[volume] for volume in order] for frames in table]


@dataclass(frozen=True, order=True)
class _Identity:
    """Those clues of a frame that can tell volumes apart in its series, the most trusted first."""

    indices: tuple[float, ...]
    counters: tuple[float, ...]
    settings: tuple[float, ...]
    time_s: float


def _identities(repeats: Sequence[Sequence[Slice]]) -> dict[int, _Identity]:
    """Return each frame's identity, by the frame's ``id``."""
    clues = [[frame.clues for frame in frames] for frames in repeats]
    acquisitions = _common_to_volumes([[(clue.acquisition,) for clue in row] for row in clues])
    counters = _common_to_volumes([[clue.counters for clue in row] for row in clues])
    settings = _common_to_volumes([[clue.settings for clue in row] for row in clues])
    latest_s = max(clue.time_s for row in clues for clue in row)

    identities = {}
    for position, frames in enumerate(repeats):
        for repeat, frame in enumerate(frames):
            time_s = frame.clues.time_s
            if latest_s - time_s > _DAY_S / 2:  # The series ran past midnight.
                time_s += _DAY_S
            identities[id(frame)] = _Identity(
                indices=(*acquisitions[position][repeat], *frame.clues.indices),
                counters=counters[position][repeat],
                settings=settings[position][repeat],
                time_s=time_s,
            )
    return identities


def _common_to_volumes(table: list[list[tuple[float, ...]]]) -> list[list[tuple[float, ...]]]:
    """Keep those attributes that take the same values at every slice position.

    Any other, such as a trigger time that depends on the slice, says nothing about volumes.

    Args:
        table: The attributes' values, indexed (position, repeat, attribute).
    """
    attribute_count = min(len(values) for row in table for values in row)
    kept = []
    for attribute in range(attribute_count):
        tallies = [Counter(values[attribute] for values in row) for row in table]
        if all(tally == tallies[0] for tally in tallies):
            kept.append(attribute)
    return [[tuple(values[attribute] for attribute in kept) for values in row] for row in table]


def _stored_ranks(table: Sequence[Sequence[Slice]]) -> np.ndarray:
    """Number the frames as they were stored, indexed (position, volume). Tiles share a number."""
    places = sorted({frame.clues.stored_order for frames in table for frame in frames})
    ranks = {place: rank for rank, place in enumerate(places)}
    return np.array([[ranks[frame.clues.stored_order] for frame in frames] for frames in table])


def _follows_pattern(ranks: np.ndarray) -> bool:
    """Say whether frames were stored as a scanner's loops would store them.

    The slices may be stored in packages, one after another, down to a package for each slice.
    Within a package, either the volumes follow each other, or all slices repeat at the same steps.
    """
    by_start = ranks[np.argsort(ranks.min(axis=1))]
    end_so_far = np.maximum.accumulate(by_start.max(axis=1))
    starts_package = by_start.min(axis=1)[1:] > end_so_far[:-1]
    for package in np.split(by_start, np.flatnonzero(starts_package) + 1):
        steps = np.diff(package, axis=1)
        if not (_is_volume_after_volume(package) or (steps == steps[0]).all()):
            return False
    return True


def _is_volume_after_volume(ranks: np.ndarray) -> bool:
    """Say whether each volume was stored whole before the next one began."""
    by_start = ranks[:, np.argsort(ranks.min(axis=0))]
    return bool((by_start.max(axis=0)[:-1] < by_start.min(axis=0)[1:]).all())


def _order_of_volumes(
    identities: list[_Identity], stored_ranks: np.ndarray, *, has_pattern: bool
) -> list[int]:
    """Order whole volumes, given the sorted identities of their first slices.

    Settings such as the inversion time tell volumes apart, but give them no order. Scanners may
    store such volumes in another order than they acquired them, and that one is kept.
    """
    volumes = range(len(identities))
    numbers = {(identity.indices, identity.counters) for identity in identities}
    is_time_series = len({identity.settings for identity in identities}) == 1
    if len(numbers) == len(volumes) or (is_time_series and _have_own_times(identities)):
        return list(volumes)
    if _is_volume_after_volume(stored_ranks):
        return sorted(volumes, key=lambda volume: stored_ranks[0, volume])

    def stated_then_stored(volume: int) -> tuple[object, ...]:
        identity = identities[volume]
        last_resort = stored_ranks[0, volume] if has_pattern else identity.time_s
        return identity.indices, identity.counters, last_resort

    return sorted(volumes, key=stated_then_stored)


def _have_own_times(identities: list[_Identity]) -> bool:
    """Say whether each volume was acquired after the one before it."""
    return all(first.time_s < second.time_s for first, second in pairwise(identities))


def _time_of_day_s(frame: Attributes) -> float:
    """Return the seconds from midnight to a frame's acquisition, or 0."""
    text = (
        frame.text("FrameAcquisitionDateTime")[_DATE_DIGITS:]
        or frame.text("AcquisitionTime")
        or frame.text("AcquisitionDateTime")[_DATE_DIGITS:]
    )
    match = _TIME_OF_DAY.match(text)
    if not match:
        return 0.0
    hours, minutes, seconds = map(float, match.groups())
    return (hours * 60 + minutes) * 60 + seconds


def _finite_or_zero(numbers: Sequence[float | None]) -> tuple[float, ...]:
    return tuple(float(number) if number and isfinite(number) else 0.0 for number in numbers)
