"""Solving with a positive definite matrix, by NumPy alone.

NumPy has no triangular solver, and importing SciPy's takes longer than a whole fit. Working in
blocks also puts nearly all the work into matrix products. That is quicker than NumPy's own
factorisation, and than torch's.
"""

import sys

import numpy as np

from mbfc.backend.arrays import Array, is_tensor, to_numpy, to_tensor

_BLOCK = 48  # Rows and columns.


class Cholesky:
    """The factor L of a symmetric matrix L Lᵀ. Gradients flow only to the right-hand side.

    Args:
        matrix: Its lower triangle is overwritten with L.
    """

    def __init__(self, matrix: Array) -> None:
        self._lower = lower = to_numpy(matrix)
        size = len(lower)
        self._blocks = [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]
        self._inverse_corners = []
        # A row of L begins where that row of the matrix does, and the zeros before it cost nothing.
        row_starts = (lower != 0).argmax(1)
        for block in self._blocks:
            known = slice(row_starts[block].min(), block.start)  # The columns that are done.
            last_row_reached = np.flatnonzero(row_starts < block.stop)[-1]
            rows = slice(block.start, last_row_reached + 1)
            columns = lower[rows, block] - lower[rows, known] @ lower[block, known].T
            inverse_corner = np.linalg.inv(np.linalg.cholesky(columns[:_BLOCK]))
            lower[rows, block] = columns @ inverse_corner.T
            self._inverse_corners.append(inverse_corner)

    def solve(self, right: Array) -> Array:
        """Return the vector ``x`` for which the matrix times ``x`` is ``right``."""
        if is_tensor(right):
            lower, linalg = to_tensor(self._lower).to(right), sys.modules["torch"].linalg
            halfway = linalg.solve_triangular(lower, right[:, None], upper=False)
            return linalg.solve_triangular(lower.T, halfway, upper=True)[:, 0]

        lower, solution = self._lower, right.copy()
        steps = list(zip(self._blocks, self._inverse_corners, strict=True))
        for rows, inverse_corner in steps:
            known = lower[rows, : rows.start] @ solution[: rows.start]
            solution[rows] = inverse_corner @ (solution[rows] - known)
        for rows, inverse_corner in reversed(steps):
            solution[rows] = solution[rows] @ inverse_corner
            solution[: rows.start] -= solution[rows] @ lower[rows, : rows.start]
        return solution
