"""A Gaussian fitted to rows, which can fill in a row's gaps."""

import numpy as np

from testbed.jit import Floats, apply

_MOST_PATTERNS = 4096


class Gaussian:
    """Mean and covariance of `rows`, with `floor` added to the variances.

    whitening  lower triangular: its row i gives entry i's standardised residual, given the entries before it
    """

    def __init__(self, rows: Floats, floor: Floats) -> None:
        self.mean: Floats = rows.mean(axis=0)
        self.covariance: Floats = np.atleast_2d(np.cov(rows, rowvar=False)) + np.diag(floor)
        self.whitening: Floats = np.tril(np.linalg.inv(np.linalg.cholesky(self.covariance)))
        self._regressions: dict[bytes, Floats] = {}

    def centred(self, rows: Floats) -> Floats:
        """`rows` less the mean, with each NaN replaced by its expectation given the rest of its row. The
        Mahalanobis distance of such a row is that of its known entries alone."""
        rows = rows - self.mean
        gaps = np.isnan(rows)
        if not gaps.any():
            return rows
        patterns, which = np.unique(gaps, axis=0, return_inverse=True)
        for k, missing in enumerate(patterns):
            if missing.any():
                these = np.flatnonzero(which.ravel() == k)
                known = np.ascontiguousarray(rows[np.ix_(these, ~missing)])
                rows[np.ix_(these, missing)] = apply(self._regression(missing), known)
        return rows

    def _regression(self, missing: np.ndarray) -> Floats:
        key = missing.tobytes()
        if key not in self._regressions:
            if len(self._regressions) >= _MOST_PATTERNS:
                self._regressions.clear()
            known = self.covariance[~missing]
            self._regressions[key] = np.ascontiguousarray(
                np.linalg.solve(known[:, ~missing], known[:, missing]).T
            )
        return self._regressions[key]


def squares(rows: Floats) -> Floats:
    """Each row's sum of squares, added in a fixed order."""
    return apply(np.ones((1, rows.shape[1])), rows**2)[:, 0]
