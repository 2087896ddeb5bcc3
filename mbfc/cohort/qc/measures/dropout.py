"""A local loss of signal, as from a dead coil element or from metal.

Darkness alone does not show one, since lungs, bone and fluid are dark too. What marks a dropout is
that the signal rises *within the tissues* on all sides of it, beyond what smooth shading explains.
"""

from dataclasses import dataclass

import numpy as np

from mbfc.cohort.qc.measures.blocks import Blocks
from mbfc.cohort.qc.measures.shading import smooth_shading
from mbfc.cohort.qc.measures.slopes import BACKGROUND_LEVEL, Slopes, log_signal, signal_confidence

# The dips that are sought: the s.d. of a Gaussian, as a share of the object's longest side.
_WIDTHS = (0.06, 0.09, 0.13)
_DEPTH_PER_WIDTH = 3.0  # A dip's flank is about three of its widths long.
_STEEPEST = 0.6  # Log signal per width. What is steeper is an edge, and counts as no more.
_LEAST_EVIDENCE = 0.005  # A side with this mean weight counts half, and one with none as flat.
_LEAST_FILLING = 0.5  # The middle of a dip lies in the object.
# A cliff is a step of log signal within one voxel, with level ground on both sides.
_CLIFF = 1.0
_LEVEL_GROUND = 0.25


@dataclass(frozen=True)
class Dip:
    """A place where the signal is lower than all round it.

    Attributes:
        depth: The share of the signal that is lost. It errs on the low side.
        voxel: The index of its middle in the scan.
    """

    depth: float
    voxel: tuple[int, ...]


def deepest_dip(samples: np.ndarray, slopes: Slopes, blocks: Blocks) -> Dip:
    """Find the place that looks most like a dropout.

    Args:
        samples: Those of the scan, with a typical signal of 1.
        slopes: Their slopes within tissues.
        blocks: The grid of both.
    """
    local_slopes = slopes.values - smooth_shading(slopes, blocks).slopes
    cliffs = _cliff_slopes(samples, blocks)
    filling = blocks.means(signal_confidence(samples))
    best_rise = np.zeros(blocks.shape)
    for width in _WIDTHS:
        windows = [_window(blocks, axis, width) for axis in range(3)]
        filled = _pooled(filling, windows) / _pooled(np.ones_like(filling), windows)
        in_object = filled > _LEAST_FILLING
        if not in_object.any():
            continue
        gradual = (local_slopes * width).clip(-_STEEPEST, _STEEPEST)
        gradual_rises = _rises(gradual, slopes.agreement**3, blocks, width)
        abrupt_rises = _rises(cliffs * width, np.ones_like(cliffs), blocks, width)
        for rises in (gradual_rises, abrupt_rises):
            rise = _rise_all_round(rises[:, in_object])
            best_rise[in_object] = np.maximum(best_rise[in_object], rise)
    block = np.unravel_index(best_rise.argmax(), blocks.shape)
    depth = 1 - np.exp(-_DEPTH_PER_WIDTH * best_rise[block])
    return Dip(float(depth), blocks.middle_voxel(block))


def _rise_all_round(rises: np.ndarray) -> np.ndarray:
    """Return each place's evidence of a dip, given ``(6 sides, places)`` rises.

    The two highest sides are left out, since a bright organ next door makes those. So is the
    lowest, where the object may end. The typical rise is what this anatomy gives anywhere.
    """
    middle_sides = np.sort(rises, axis=0)[1:4]
    return middle_sides.mean(0) - np.median(np.abs(rises))


def _rises(slopes: np.ndarray, weights: np.ndarray, blocks: Blocks, width: float) -> np.ndarray:
    """Return the mean outward slope on each side of each block, as ``(6, *blocks.shape)``.

    Args:
        slopes: ``(3, *blocks.shape)``.
        weights: The trust in each slope.
        blocks: Their grid.
        width: That of the dip, whose flanks are where the slopes are averaged.
    """
    rises = []
    for axis in range(3):
        for direction in (1, -1):
            windows = [_window(blocks, other, width) for other in range(3)]
            outwards = (direction * _offsets(blocks, axis, width)).clip(min=0)
            windows[axis] = windows[axis] * outwards
            whole_window = np.prod([window.sum(1).max() for window in windows])
            total = _pooled(direction * slopes[axis] * weights[axis], windows)
            evidence = _pooled(weights[axis], windows)
            rises.append(total / (evidence + _LEAST_EVIDENCE * whole_window + 1e-12))
    return np.array(rises)


def _cliff_slopes(samples: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Return the slopes that cliffs alone make, in the shape and unit of ``Slopes.values``.

    The edges of anatomy are blurred over a voxel, or come in pairs that cancel. Those of a region
    that was scaled down as a whole do neither.
    """
    slopes = []
    for axis in range(3):
        lines = np.moveaxis(samples, axis, 0)
        steps = np.diff(log_signal(lines), axis=0)
        is_level = np.abs(steps) < _LEVEL_GROUND
        has_signal = np.minimum(lines[:-1], lines[1:]) > BACKGROUND_LEVEL
        is_steep = (np.abs(steps) > _CLIFF) & has_signal
        is_cliff = is_level[:-2] & is_steep[1:-1] & is_level[2:]
        cliffs = np.zeros_like(lines)
        cliffs[1:-2] = np.where(is_cliff, steps[1:-1], 0)
        per_sample = blocks.means(np.moveaxis(cliffs, 0, axis))
        slopes.append(per_sample * blocks.extent_mm / blocks.sample_mm[axis])
    return np.array(slopes)


def _offsets(blocks: Blocks, axis: int, width: float) -> np.ndarray:
    """Return how many widths each block (a column) lies beyond each block (a row)."""
    positions = blocks.positions(axis)
    return (positions[None, :] - positions[:, None]) / width


def _window(blocks: Blocks, axis: int, width: float) -> np.ndarray:
    """Return the matrix that sums along an axis under a Gaussian window."""
    return np.exp(-(_offsets(blocks, axis, width) ** 2) / 2)


def _pooled(values: np.ndarray, windows: list[np.ndarray]) -> np.ndarray:
    """Multiply each axis of a volume by its matrix."""
    for window in windows:  # Each product moves the first axis to the end.
        values = np.tensordot(values, window, axes=(0, 1))
    return values
