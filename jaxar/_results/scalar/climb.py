"""The M-step of series that share some parameters, on the host."""

import numpy as np

from jaxar._estimators.pooled import Slopes
from jaxar._models.ar import flatten
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.student import NU_MAX, NU_MIN
from jaxar._results.assessment import faults_of
from jaxar._results.explosion import largest_roots
from jaxar._results.scalar.pool import Matrices, Pool, Profile, Vectors, bias_of_score, free_in, inverse_on
from jaxar._results.scalar.record import Cohort
from jaxar._runtime import buckets

_LONGEST_STEPS = {"phi": 0.3, "sigma2": 1.0, "nu": 0.1}


class Climb:
    """The parameters of all the series, with sigma2 as its logarithm and nu as log(1 + 1/nu), and the steps of each."""

    def __init__(self, cohorts: list[Cohort], pool: Pool) -> None:
        self.cohorts, self.spec = cohorts, cohorts[0].spec
        self.kinds = np.array([name.partition("[")[0] for name in self.spec.names])
        self.free, self.shared = np.vstack([free_in(cohort.spec) for cohort in cohorts]), pool.shared(self.spec)
        self.data, self.members = cohorts[0].data, np.concatenate([cohort.members for cohort in cohorts]).tolist()
        self.status = faults_of(self.data, self.members)
        self.stationary = all(cohort.solver.stationary for cohort in cohorts)
        self.bounds = np.where(self.kinds == "nu", np.log1p(1 / np.array([[NU_MAX], [NU_MIN]])), [[-np.inf], [np.inf]])
        self.columns = self._columns()

    def natural(self, places: Vectors) -> Vectors:
        found = places.copy()
        found[..., self.kinds == "sigma2"] = np.exp(places[..., self.kinds == "sigma2"])
        found[..., self.kinds == "nu"] = 1 / np.expm1(places[..., self.kinds == "nu"])
        for name, values in self.spec.known.items():
            found[..., self.kinds == name] = values[0]
        if self.spec.random_walk:
            found[..., 1] = 1 - found[..., 2 : 1 + self.spec.order].sum(-1)
        return found

    def summed(self, parts: np.ndarray) -> np.ndarray:
        """The sum over the series that are still in the fit, as one row."""
        return parts[self.status < FIRST_FAILURE].sum(0, keepdims=True)

    def start(self) -> Vectors:
        """White noise about each series' median, unless the cohorts have starts. A shared parameter is their mean."""
        found = np.tile(np.where(self.kinds == "nu", 6.0, self.kinds == "sigma2"), (len(self.members), 1))
        for row in np.flatnonzero(self.status < FIRST_FAILURE):
            values = self.data.observed(self.members[row])[0]
            values = np.diff(values, prepend=values[0]) if self.spec.random_walk else values
            found[row, 0], found[row, self.kinds == "sigma2"] = np.median(values), values.var() or 1
        stops = np.cumsum([len(cohort) for cohort in self.cohorts])
        for cohort, stop in zip(self.cohorts, stops, strict=True):
            if cohort.spec.init is not None:
                found[stop - len(cohort) : stop] = flatten(cohort.spec.init)
        found[:, self.kinds == "sigma2"] = np.log(found[:, self.kinds == "sigma2"])
        found[:, self.kinds == "nu"] = np.log1p(1 / found[:, self.kinds == "nu"])
        means = self.summed(found * self.free) / np.maximum(self.summed(1.0 * self.free), 1)
        return np.where(self.shared & self.free, means, found)

    def _columns(self) -> np.ndarray:
        """The columns of the regression that each series has to itself, from its first value to its last."""
        own = (self.free & ~self.shared)[:, np.isin(self.kinds, ("intercept", "beta"))]
        if not own.any() or self.data.times is not None:
            return np.zeros((len(own), 0, 0))
        spans = [slice(*buckets.extent(self.data.values[member])) for member in self.members]
        found = np.zeros((len(own), max(span.stop - span.start for span in spans), own.shape[1]))
        for rows, member, span in zip(found, self.members, spans, strict=True):
            rows[: span.stop - span.start, 0] = 1
            if self.spec.terms:
                rows[: span.stop - span.start, 1:] = np.nan_to_num(self.data.design(member)[span], posinf=0, neginf=0)
        return found * own[:, None]

    def correction(self, places: Vectors) -> Vectors:
        """What each series' score in the shared parameters lacks on average, for its own intercept and terms."""
        found, spec = np.zeros_like(places), self.spec
        found[:, self.kinds == "sigma2"] = self.columns.any(1).sum(1, keepdims=True) / 2
        if "phi" in self.kinds[self.shared] and self.columns.size:
            lags = np.array(spec.lags)
            phi = np.bincount(lags, self.natural(places[0])[1 : 1 + spec.order])[1:]
            bias = bias_of_score(phi, self.columns, self.stationary)[:, lags - 1]
            found[:, 1 : 1 + spec.order] = bias - bias[:, :1] * spec.random_walk
        return found * self.shared * self.free

    def quadratic(self, places: Vectors, slopes: Slopes) -> tuple[Vectors, Matrices]:
        """The score and a positive definite curvature in `places`."""
        parameters = self.natural(places)
        rates = np.select([self.kinds == "sigma2", self.kinds == "nu"], [parameters, -parameters * (parameters + 1)], 1)
        back = np.nan_to_num(inverse_on(slopes.jacobian / rates[:, :, None], self.free))
        curvature = np.nan_to_num(slopes.curvature.astype(float))
        if not self.spec.law.has_latents:
            # An exact likelihood need not bend downwards far from its peak.
            sizes, axes = np.linalg.eigh(curvature)
            curvature = axes * np.abs(sizes)[:, None] @ axes.mT
        return (slopes.score[:, None] @ back)[:, 0], back.mT @ curvature @ back

    def step(self, places: Vectors, score: Vectors, curvature: Matrices) -> tuple[Vectors, Vectors, Matrices]:
        """The step to the peak of the summed quadratics, rough standard errors, and the shared ones' covariance."""
        pressing = np.where(self.shared, self.summed(score), score)
        moving = self.free & ~(
            (places <= self.bounds[0]) & (pressing < 0) | (places >= self.bounds[1]) & (pressing > 0)
        )
        profile = Profile.of(curvature, moving & ~self.shared, moving & self.shared)
        broken = ~np.isfinite(profile.inverse.sum((1, 2)) + score.sum(1)) & (self.status < FIRST_FAILURE)
        self.status[broken] = Status.NUMERICAL_FAILURE
        covariance = np.nan_to_num(
            inverse_on(self.summed(profile.curvature), self.summed(1.0 * moving * self.shared) > 0)
        )
        common = (covariance @ self.summed(profile.following.mT @ score[..., None]))[..., 0]
        longest = np.array([_LONGEST_STEPS.get(kind, np.inf) for kind in self.kinds])
        common /= np.maximum(np.abs(common) / longest, 1).max(1, keepdims=True)
        own = (profile.inverse @ score[..., None])[..., 0]
        own /= np.maximum(np.abs(own) / longest, 1)
        step = np.where(self.shared, common * moving, own + (profile.following @ common[..., None])[..., 0])
        variances = np.diagonal(profile.inverse + covariance, axis1=1, axis2=2)
        errors = np.where(variances > 0, np.sqrt(np.abs(variances)), np.inf)
        return (
            np.where(self.shared, step, np.nan_to_num(step) * (self.status < FIRST_FAILURE)[:, None]),
            errors,
            covariance,
        )

    def moved(self, places: Vectors, step: Vectors) -> Vectors:
        """The places after a step, which is halved until the stationary likelihood exists."""
        for _ in range(40 * self.stationary * bool(self.spec.order)):
            phi = self.natural(places + step)[:, 1 : 1 + self.spec.order]
            if not (outside := largest_roots(phi * 1.0001 ** np.arange(1, 1 + self.spec.order)) > 1).any():
                break
            step = step / (1 + outside[:, None])
        return np.clip(places + step, *self.bounds)

    def sizes(self, distances: Vectors) -> float:
        """The largest of these distances among the shared parameters, or of their mean sizes among the others."""
        usable = np.abs(distances[self.status < FIRST_FAILURE])
        return float(np.where(self.shared, usable.max(0, initial=0), usable.sum(0) / max(len(usable), 1)).max())
