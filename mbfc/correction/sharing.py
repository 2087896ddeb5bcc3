"""One field for several scans on one grid. They are fitted as if they were one series."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

from mbfc.backend.arrays import Array, cast_like, is_tensor, to_numpy
from mbfc.correction.estimate import Estimate
from mbfc.errors import MbfcError, naming, require
from mbfc.io.discovery.kinds import COMPONENTS, Kind, ScanType
from mbfc.io.geometry import Orientation
from mbfc.io.gradients import UNWEIGHTED, bvals_of
from mbfc.io.masks import turn_onto
from mbfc.io.scan import Scan


@dataclass(frozen=True)
class Reference:
    """The one volume that several scans give.

    Attributes:
        scan: That volume, on the grid of the first of them.
        series: The same as an ``(I, J, K, 1)`` array, or as a tensor with any device and gradients.
    """

    scan: Scan
    series: Array

    def orientation_of(self, member: Scan) -> Orientation:
        """Return the reordering from a member's axes to these."""
        return turn_onto(member, self.scan, "")

    def share(self, estimate: Estimate, member: Scan) -> Estimate:
        """Give the estimate for this volume a member's axis order and warnings."""
        turn = self.orientation_of(member)
        return replace(
            estimate,
            field=turn.to_stored(estimate.field),
            foreground=turn.to_stored(estimate.foreground),
            warnings=(*member.scan_type.check_divided(), *member.warnings, *estimate.warnings),
        )


def common_reference(
    members: Iterable[tuple[Scan, Array | None]], volume: int | None = None
) -> Reference:
    """Average the magnitudes' volumes with b=0, or all where they have no b-values.

    Without a magnitude, the real and imaginary parts give one. Maps count only if there is nothing
    else. One member at a time is held.

    Args:
        members: Each scan, and perhaps a tensor that stands in for its voxels.
        volume: The one volume to take instead, counted from 0 through all of them.
    """
    grid, names, strays, natures = None, [], [], []
    totals: dict[Kind, Array] = {}
    added, passed = Counter[Kind](), Counter[Kind]()
    for scan, series in members:
        grid = grid or replace(scan, data=scan.series[..., 0].copy("F"))
        names.append(scan.name)
        natures.append(scan.scan_type)
        with naming(scan.name):
            scan.scan_type.check_divided()
        try:
            turn = turn_onto(scan, grid, "")
        except MbfcError as error:
            strays.append(f"{scan.name} ({str(error).partition(': ')[2].strip(' .') or error})")
            continue
        kind = (
            scan.scan_type.kind
            if scan.scan_type.kind in (Kind.MAGNITUDE, *COMPONENTS)
            else Kind.MAP
        )
        series = scan.series if series is None else series
        for index in _chosen(scan, None if volume is None else volume - passed[kind]):
            values = turn.to_ras(series[..., index])
            values = values**2 if kind in COMPONENTS else values
            totals[kind] = _sum(totals[kind], values) if added[kind] else values
            added[kind] += 1
        passed[kind] += series.shape[3]
    if grid is None:
        raise MbfcError("there are no scans to share a field. Give one or more.")
    require(
        not strays,
        f"one field needs one grid, but these are not on that of {grid.name}: {'; '.join(strays)}. "
        "Resample them, or correct them in separate runs.",
    )
    name = names[0] + f" and {len(names) - 1} more" * (len(names) > 1)
    choices = ((Kind.MAGNITUDE,), COMPONENTS, (Kind.MAP,))
    fitted = next((list(kinds) for kinds in choices if all(passed[kind] for kind in kinds)), [])
    with naming(name):
        if not fitted:
            natures[0].check_fitted()
        require(
            all(added[kind] for kind in fitted),
            "none of them has a b=0 volume. Choose a volume with --volume."
            if volume is None
            else f"there is no volume {volume}. Choose 0 to {passed[fitted[0]] - 1}.",
        )
    mean = reduce(_sum, (totals[kind] / added[kind] for kind in fitted))
    mean = mean**0.5 if Kind.REAL in fitted else mean
    data = to_numpy(mean)
    scan = replace(
        grid, data=data, name=name, bvals=None, bvecs=None, warnings=(), scan_type=ScanType()
    )
    return Reference(scan, mean[..., None])


def _sum(first: Array, second: Array) -> Array:
    """Add arrays or tensors. A tensor keeps its gradients."""
    return (
        first + cast_like(second, first) if is_tensor(first) else cast_like(first, second) + second
    )


def _chosen(scan: Scan, volume: int | None) -> list[int]:
    indices = range(scan.series.shape[3])
    if volume is not None:
        return [volume] if volume in indices else []
    with naming(scan.name):
        bvals = bvals_of(scan)
    return [index for index in indices if bvals is None or bvals[index] <= UNWEIGHTED]
