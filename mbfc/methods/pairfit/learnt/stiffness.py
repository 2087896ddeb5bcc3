"""The stiffness λ: the weight that the penalty gives to each of the field's differences."""

from dataclasses import dataclass
from math import log

import numpy as np

from mbfc.backend.arrays import Array, cast_like, namespace
from mbfc.methods.pairfit.differences import Penalty, differences_of
from mbfc.methods.pairfit.lattice import Lattice
from mbfc.methods.pairfit.learnt.bending import Bending, difference_tables
from mbfc.methods.pairfit.learnt.parameters import DISTANCES, ORDERS, Parameters
from mbfc.methods.pairfit.learnt.scales import log_amplitude, soft_clip
from mbfc.numerics.smoothing import gaussian_smooth

# The log stiffness of a profile's values, first and second differences, before the network's say.
_PROFILE_LOG_STIFFNESS = np.array([[-3.0], [-1.0], [0.0]])


@dataclass(frozen=True)
class AxisTerms:
    """What the network adds to a stage's own settings, for each of the three axes.

    Attributes:
        log_stiffness: ``(3, ORDERS)``, for the differences of each degree along the axis.
        log_gain: ``(3, DISTANCES)``, for g of the pairs along the axis at each distance.
        log_squared_tolerance: ``(3, DISTANCES)``, for s² of those pairs.
    """

    log_stiffness: Array
    log_gain: Array
    log_squared_tolerance: Array


def axis_terms(stage: Parameters, lattice: Lattice, bending: Bending, summary: Array) -> AxisTerms:
    """Judge each axis by its length, its resolution, and how the field bends along it."""
    xp, cells = namespace(summary), lattice.cells
    geometry = [
        np.log(np.maximum(cells.extents, 0.02)),
        0.7 * np.log(np.divide(lattice.cells_per_span, 6)),
        [axis in cells.profiled_axes for axis in range(3)],
    ]
    features = xp.concat([cast_like(np.array(geometry), summary), bending.per_axis])
    outputs = stage.run("axes", features, xp.concat([bending.overall, summary]))
    per_axis = soft_clip(outputs, 3).T
    return AxisTerms(
        log_stiffness=per_axis[:, :ORDERS],
        log_gain=per_axis[:, ORDERS : ORDERS + DISTANCES],
        log_squared_tolerance=per_axis[:, ORDERS + DISTANCES :],
    )


def spline_stiffness(
    stage: Parameters,
    step: int,
    *,
    lattice: Lattice,
    bending: Bending,
    axes: AxisTerms,
    evidence: np.ndarray,
    agreement: np.ndarray,
    summary: Array,
) -> Penalty:
    """Return the penalty on the spline's differences.

    Args:
        stage: The stage's parameters.
        step: Which of the stage's solves this is.
        lattice: The spline's lattice.
        bending: How the spline so far bends.
        axes: From :func:`axis_terms`.
        evidence: The weight of the data at each control point.
        agreement: ``(DISTANCES,)``, the share of the pairs' weight that looks like one tissue.
        summary: The summary of the object.
    """
    xp, tables = namespace(summary), difference_tables(lattice.spans, lattice.shape)
    log_evidence = cast_like(0.3 * np.log(evidence + 1e-7) + 2.5, summary)
    features = xp.concat([bending.per_point, log_evidence[None]])
    shared = xp.concat([bending.overall, cast_like(5 * (agreement - 0.5), summary), summary])
    outputs = stage.run("sites", features, shared)

    # Even an untrained network is softer where the field already has large second differences.
    _values, _first_order, second_order_overall, _third_order = bending.overall
    _first_order, second_order_at_points, *_ = bending.per_point
    softening = 0.7 * second_order_overall + 0.3 * second_order_at_points
    of_stage = stage.get("log_stiffness", outputs)[step, :, None, None, None]
    at_points = of_stage + soft_clip(2 * outputs - softening, 7)  # (ORDERS, *control points)

    # A difference takes the mean, over the points that it reads, of the value for its order.
    differences = tables.differences
    log_stiffness: Array = 0
    for of_order, is_of_order in zip(at_points, tables.is_of_order, strict=True):
        chosen = cast_like(is_of_order, outputs)
        log_stiffness = log_stiffness + differences.mean_of(of_order) * chosen
    for axis, degrees in enumerate(differences.degrees):
        is_of_degree = cast_like(tables.is_of_degree[axis][:, 1:], outputs)
        per_row = is_of_degree @ axes.log_stiffness[axis]
        log_stiffness = log_stiffness + per_row.reshape(degrees.shape)

    penalised = tables.is_of_order.sum(0) * differences.multiplicity * tables.scale
    return Penalty(differences, xp.exp(log_stiffness) * cast_like(penalised, outputs))


def profile_stiffness(
    stage: Parameters,
    profile: Array,
    *,
    steps: np.ndarray,
    scatter: np.ndarray,
    evidence: np.ndarray,
    extent: float,
    summary: Array,
) -> Penalty:
    """Return the penalty on a profile's values, and on its first and second differences.

    Args:
        stage: The stage's parameters.
        profile: The profile so far, with a value for each of n slices of cells.
        steps: ``(n - 1,)``, the mean step to the next slice that the spline does not explain.
        scatter: ``(n - 1,)``, how much the cells of the two slices disagree about that step.
        evidence: ``(n - 1,)``, the weight of those cells' pairs.
        extent: The length of the axis, in units of the object's middle side.
        summary: The summary of the object.
    """
    xp = namespace(profile)
    steps, scatter, evidence = cast_like(np.stack([steps, scatter, evidence]), profile)
    share = evidence / evidence.sum()
    sharp_steps = steps - gaussian_smooth(steps, [2.0])
    squares = xp.stack([steps, sharp_steps, scatter, profile[1:] - profile[:-1]]) ** 2
    step_size, sharp_size, scatter_size, profile_step_size = log_amplitude(squares)
    # At a seam between stations, the whole slice agrees on the step. At anatomy's edge it does not.
    clarity = xp.log(abs(steps) / (scatter + 1e-3) + 0.05)
    between_slices = xp.stack(
        [
            step_size + 1,
            sharp_size + 1,
            scatter_size,
            clarity,
            profile_step_size + 1,
            xp.log(share * len(share) + 0.02),
        ]
    )
    # Each slice takes the larger of the values on its two sides.
    padded = xp.concat([between_slices[:, :1], between_slices, between_slices[:, -1:]], axis=1)
    at_slices = xp.maximum(padded[:, 1:], padded[:, :-1])

    overall = log_amplitude(squares @ share) + 1
    variance = ((profile - profile.mean()) ** 2).sum() / (len(profile) - 1)
    geometry = cast_like(np.array([log(len(profile) / 40), log(extent)]), profile)
    shared = xp.concat([overall, log_amplitude(variance)[None], geometry, summary])
    outputs = stage.run("slices", at_slices, shared)

    # Even an untrained network is softer where steps are large, and where they are clear.
    overall_step_size, *_ = overall
    _step_size, _sharp_size, _scatter_size, clarity_at_slices, *_ = at_slices
    learnt = soft_clip(3 * outputs - overall_step_size - 0.5 * clarity_at_slices, 9)
    by_order = learnt + cast_like(_PROFILE_LOG_STIFFNESS, outputs)
    differences = differences_of((len(profile),), 2)
    is_of_order = cast_like(np.eye(3)[:, differences.order], outputs)
    log_stiffness = (differences.mean_of(by_order) * is_of_order).sum(0)
    return Penalty(differences, xp.exp(log_stiffness) * (evidence.mean() + 1e-12))
