"""The nominal residual (22) of many runs, the zonotope (23) that bounds it, and the test (21)."""

from typing import NamedTuple

import numpy as np

from testbed.detectors.parity.relations import Relations
from testbed.jit import Bools, Floats, apply
from testbed.sets.containment import growth

ROUNDING, FLOOR = 1e-9, 1e-12
"""Each residual is allowed this share of the terms that make it up, and this share of their least size."""


class Residuals(NamedTuple):
    """
    values  (runs, residuals)
    hull    (runs, residuals): the zonotope's extent along each; inf if it needs a missing sample
    radii   (runs, generators): those of the threshold's constant directions
    shared  (runs, residuals, parameters): the generators of parameters that have several regressors
    """

    values: Floats
    hull: Floats
    radii: Floats
    shared: Floats


class Threshold:
    """The adaptive threshold of one window. A missing sample is noise without a bound."""

    def __init__(self, relations: Relations) -> None:
        self.relations = relations
        source, group, count = relations.source, relations.group, len(relations)
        self._alone = np.bincount(group)[group] == 1
        self._into = np.ascontiguousarray(np.eye(len(relations.noise))[source].T)
        several = np.unique(group[~self._alone])
        effects = relations.directions[:, None, source] * (group == several[:, None])
        self._shared, self._several = effects.reshape(count * len(several), len(group)).copy(), len(several)
        self._directions = np.hstack([relations.directions, np.eye(count)])
        self._extent, self._terms = np.abs(relations.directions), np.abs(relations.residual)

    def residuals(self, data: Floats) -> Residuals:
        """`data` is (runs, data), with NaN for what is missing."""
        relations, missing = self.relations, np.isnan(data)
        present = np.where(missing, 0.0, data)
        radii = np.tile(relations.noise, (len(data), 1))
        shared = np.zeros((len(data), len(relations), self._several))
        if len(relations.source):
            regressors = apply(relations.regressors, data)
            size = np.abs(regressors)
            error = relations.error + apply(relations.spread, size) + np.where(self._alone, size, 0.0)
            unread = np.isnan(error + size)
            radii += apply(self._into, np.where(unread, np.inf, error))
            shared = apply(self._shared, np.where(unread, 0.0, regressors)).reshape(shared.shape)
        if missing.any():
            radii[:, : relations.samples][missing[:, : relations.samples]] = np.inf
        hull = apply(self._extent, radii)
        for k in range(self._several):
            hull += np.abs(shared[:, :, k])
        terms = apply(self._terms, np.abs(present)) + np.where(hull < np.inf, hull, 0)
        rounding = FLOOR * relations.least + ROUNDING * terms
        values = apply(relations.residual, present)
        return Residuals(values, hull + rounding, np.hstack([radii, rounding]), shared)

    def growth(self, residuals: Residuals, runs: Bools) -> Floats:
        """Algorithm 1 for these runs: the factor by which the zonotope must grow to hold the residual."""
        shared, radii = residuals.shared[runs], residuals.radii[runs]
        directions = np.empty((*shared.shape[:2], radii.shape[1] + self._several))
        directions[:, :, : radii.shape[1]], directions[:, :, radii.shape[1] :] = self._directions, shared
        radii = np.hstack([radii, np.ones((len(radii), self._several))])
        return growth(directions, radii, residuals.values[runs])

    def highest(self, peaks: Floats) -> Floats:
        """(residuals,): the zonotope's largest extent while |(x, d, u, 1)| <= peaks."""
        relations = self.relations
        regressors = np.abs(relations.factors) @ peaks + 2 * np.nan_to_num(relations.error, posinf=0.0)
        return self._extent @ (relations.noise + self._into @ regressors)
