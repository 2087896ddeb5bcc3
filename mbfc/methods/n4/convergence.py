"""When a level of N4 stops."""

import numpy as np
from numpy.typing import NDArray

# The running mean is followed one voxel at a time at first, while it still moves quickly.
_SINGLE_STEPS = 256
_LARGEST_BLOCK = 8192


def has_converged(change: np.ndarray, threshold: float, *, itk_accidents: bool) -> bool:
    """Say whether the last iteration changed the field evenly enough to stop.

    Args:
        change: The change of the log field at each sample.
        threshold: The largest coefficient of variation of ``exp(change)`` at which to stop.
        itk_accidents: Round that coefficient as ITK does.
    """
    ratio = np.exp(change)
    variation = _coefficient_of_variation(ratio)
    # Following ITK's rounding is slow, so it is done only where it could change the answer. It has
    # been seen to raise the measure by 56 % and to lower it by 3 %.
    if itk_accidents and threshold / 2 < variation < 1.25 * threshold:
        variation = itk_measure(ratio.astype(np.float32))
    return not variation > threshold  # As in ITK, NaN stops the level too.


def _coefficient_of_variation(values: np.ndarray) -> float:
    """Return the sample s.d. over the mean. One dot product is far quicker than NumPy's ``std``."""
    if len(values) < 2:
        return 0.0
    mean = values.mean()
    deviations = values - mean
    return float(np.sqrt(deviations @ deviations / (len(values) - 1)) / mean)


def itk_measure(ratio: NDArray[np.float32]) -> float:
    """Return the coefficient of variation as ITK computes it, rounding to float32 at every voxel.

    ITK uses Welford's running sums. Its rounded mean sticks after some ten thousand voxels, so it
    stops later than the exact statistic would.
    """
    count = np.arange(1, len(ratio) + 1, dtype=np.float64)
    old_share = 1 - 1 / count
    new_term = (ratio / count.astype(np.float32)).astype(np.float64)
    means = _running_means(old_share, new_term)
    squares = ((ratio - means[:-1].astype(np.float32)) ** 2 * old_share).astype(np.float32)
    sum_of_squares = np.add.accumulate(squares)[-1]  # Unlike sum(), this adds in order.
    return float(np.sqrt(sum_of_squares / (len(ratio) - 1)) / means[-1])


def _running_means(old_share: np.ndarray, new_term: np.ndarray) -> np.ndarray:
    """Follow ``mean = float32(mean * old_share + new_term)`` from 0, and return every mean.

    A loop over the voxels would be too slow. So guess the means of a block, compute every rounded
    step from that guess, add the steps up into a better guess, and repeat until nothing changes.
    """
    length = len(new_term)
    means = np.zeros(length + 1)
    start = 0
    while start < length:
        block_size = 1 if start < _SINGLE_STEPS else min(start, _LARGEST_BLOCK)
        stop = min(length, start + block_size)
        before_step = np.full(stop - start, means[start])
        while True:
            rounded = (before_step * old_share[start:stop] + new_term[start:stop]).astype(
                np.float32
            )
            after_step = means[start] + np.cumsum(rounded - before_step)
            if np.array_equal(after_step[:-1], before_step[1:]):
                break
            before_step[1:] = after_step[:-1]
        means[start + 1 : stop + 1] = after_step
        start = stop
    return means
