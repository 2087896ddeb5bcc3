"""One field for several scans on one grid. They are fitted as if they were one series."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from mbfc.backend.arrays import Array, cast_like, is_tensor, to_numpy
from mbfc.correction.estimate import Estimate
from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.kinds import COMPONENTS, Kind, ScanType
from mbfc.io.geometry import Orientation
from mbfc.io.gradients import UNWEIGHTED, bvals_of
from mbfc.io.masks import orientation_onto
from mbfc.io.scan import Scan

# What the field is fitted to, in order of preference. MAP stands here for every other kind.
_FITTED_KINDS = ((Kind.MAGNITUDE,), COMPONENTS, (Kind.MAP,))


@dataclass(frozen=True)
class Reference:
    """The one volume to which the field of several scans is fitted.

    Attributes:
        scan: That volume, on the grid of the first of them.
        series: The same as an ``(I, J, K, 1)`` array, or as a tensor with any device and gradients.
    """

    scan: Scan
    series: Array

    def orientation_of(self, member: Scan) -> Orientation:
        """Return the reordering from a member's axes to those of the reference."""
        return orientation_onto(member, self.scan)

    def share(self, estimate: Estimate, member: Scan) -> Estimate:
        """Return the reference's estimate in a member's axis order, and with its warnings."""
        orientation = self.orientation_of(member)
        return replace(
            estimate,
            field=orientation.to_stored(estimate.field),
            foreground=orientation.to_stored(estimate.foreground),
            warnings=(*member.scan_type.check_divided(), *member.warnings, *estimate.warnings),
        )


def common_reference(
    members: Iterable[tuple[Scan, Array | None]], volume: int | None = None
) -> Reference:
    """Average the magnitudes' volumes with b=0, or all where they have no b-values.

    Without a magnitude, the real and imaginary parts give one. Other kinds count only if there is
    nothing else. One member at a time is held, so ``members`` may read them as it goes.

    Args:
        members: Each scan, and perhaps an ``(I, J, K, V)`` tensor that stands in for its voxels.
        volume: The one volume to take instead, counted from 0 through all of them.
    """
    first = None
    names, off_grid = [], []
    sums = _VolumeSums(volume)
    for scan, series in members:
        if first is None:
            first = replace(scan, data=scan.series[..., 0].copy("F"))
        names.append(scan.name)
        with naming(scan.name):
            scan.scan_type.check_divided()
        try:
            orientation = orientation_onto(scan, first)
        except MbfcError as error:
            off_grid.append(f"{scan.name} ({_cause_of(error)})")
            continue
        sums.add(scan, scan.series if series is None else series, orientation)
    if first is None:
        raise MbfcError("there are no scans to share a field. Give one or more.")
    require(
        not off_grid,
        f"one field needs one grid, but these are not on that of {first.name}: "
        f"{'; '.join(off_grid)}. Resample them, or correct them in separate runs.",
    )

    name = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
    with naming(name):
        kinds = sums.best_kinds()
        if not kinds:  # There is only one of the two complex parts, and this refuses it.
            first.scan_type.check_fitted()
        mean = sums.mean_magnitude(kinds)
    scan = replace(
        first,
        data=to_numpy(mean),
        name=name,
        bvals=None,
        bvecs=None,
        warnings=(),
        scan_type=ScanType(),
    )
    return Reference(scan, mean[..., None])


class _VolumeSums:
    """Running sums of the chosen volumes, one for each kind. Complex parts are summed squared."""

    def __init__(self, volume: int | None) -> None:
        self._volume = volume
        self._totals: dict[Kind, Array] = {}
        self._added_counts = Counter[Kind]()
        self._offered_counts = Counter[Kind]()

    def add(self, scan: Scan, series: Array, orientation: Orientation) -> None:
        """Add the chosen volumes of a member, whose axes ``orientation`` puts in order."""
        kind = scan.scan_type.kind
        if kind not in (Kind.MAGNITUDE, *COMPONENTS):
            kind = Kind.MAP
        for index in self._chosen_volumes(scan, kind):
            values = orientation.to_ras(series[..., index])
            if kind in COMPONENTS:
                values = values**2
            if kind in self._totals:
                values = _add(self._totals[kind], values)
            self._totals[kind] = values
            self._added_counts[kind] += 1
        self._offered_counts[kind] += series.shape[3]

    def best_kinds(self) -> Sequence[Kind]:
        """Return the kinds to fit, or none if the members give no magnitude."""
        for kinds in _FITTED_KINDS:
            if all(self._offered_counts[kind] for kind in kinds):
                return kinds
        return ()

    def mean_magnitude(self, kinds: Sequence[Kind]) -> Array:
        """Return the mean of one kind, or the root of the mean squares of the two complex parts."""
        if not all(kind in self._totals for kind in kinds):
            if self._volume is None:
                raise MbfcError("none of them has a b=0 volume. Choose a volume with --volume.")
            last = self._offered_counts[kinds[0]] - 1
            raise MbfcError(f"there is no volume {self._volume}. Choose 0 to {last}.")
        means = [self._totals[kind] / self._added_counts[kind] for kind in kinds]
        if kinds == COMPONENTS:
            return _add(*means) ** 0.5
        return means[0]

    def _chosen_volumes(self, scan: Scan, kind: Kind) -> list[int]:
        indices = range(scan.series.shape[3])
        if self._volume is not None:
            index = self._volume - self._offered_counts[kind]
            return [index] if index in indices else []
        with naming(scan.name):
            bvals = bvals_of(scan)
        if bvals is None:
            return list(indices)
        return [index for index in indices if bvals[index] <= UNWEIGHTED]


def _add(first: Array, second: Array) -> Array:
    """Add arrays or tensors. If either is a tensor, so is the sum, and it keeps the gradients."""
    if is_tensor(first):
        return first + cast_like(second, first)
    return cast_like(first, second) + second


def _cause_of(error: MbfcError) -> str:
    """Return a message without the file's name at its start."""
    cause = str(error).partition(": ")[2].strip(" .")
    return cause or str(error)
