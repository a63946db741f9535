"""The likelihoods and covariances of vector models."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.

from jaxar._engines.vector import inference
from jaxar._engines.vector.engine import VectorEngine
from jaxar._models import student
from jaxar._models.status import Status
from jaxar._models.var import VAR, assembled, parts
from jaxar._results.assessment import Assessment
from jaxar._results.vector.record import VarRecord
from jaxar._runtime.workers import Batch, Purpose, progress_bar, take

MOST_FOR_ERRORS = 1000


class VectorAssessment(Assessment):
    record: VarRecord

    def __init__(self, record: VarRecord) -> None:
        self.record, self.has_errors = record, record.spec.size <= MOST_FOR_ERRORS

    def sizes(self) -> np.ndarray:
        return self.record.spec.parameters()

    def scored(self) -> np.ndarray:
        present, span = np.asarray(~np.isnan(self.record.values).all(1)), max(self.record.spec.lags, default=0)
        return (present & (np.arange(present.shape[1]) >= present.argmax(1)[:, None] + span)).sum(1)

    def tree(self, flat: np.ndarray, **axes: Any) -> VAR:
        return self.record.spec.model(self.shaped(flat))

    def _each(self, function: Callable, purpose: Purpose, title: str, last: np.ndarray, passes: int) -> tuple:
        """The results of a function of `inference` for the usable systems, whose last argument is in `last`."""
        record, systems = self.record, self.record.usable
        layout, seen = record.seen(systems)
        load = VectorEngine(layout).load(seen.values.shape, record.spec.order, 32 if record.spec.sampled else 1, passes)
        arguments = record.keys(purpose, systems), record.model(systems), seen, *take((record.spec, last), systems)
        with progress_bar(len(systems), record.options.progress, title, " systems") as bar:
            return Batch(record.options.workers(), len(systems), load).apply(function, (layout,), arguments, bar)

    @cached_property
    def likelihoods(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleVariableOverride]
        found, tolerances = np.full((len(self.record), 2), np.nan), np.full(len(self.record), 0.05)
        if len(usable := self.record.usable):
            pair = self._each(inference.likelihood, Purpose.LIKELIHOOD, "likelihood", tolerances, 100)
            found[usable] = np.stack(pair, 1)
        return found

    @cached_property
    def covariance(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleVariableOverride]
        record, size, usable = self.record, self.record.spec.size, self.record.usable
        if not self.has_errors:
            raise ValueError(f"the limit for standard errors is {MOST_FOR_ERRORS:,} parameters, and there are {size:,}")
        found, bounded = np.full((len(record), size, size), np.nan), record.status == Status.NU_AT_BOUND
        if record.basis:
            learned, systems, places = record.basis
            found[usable] = VectorAssessment(learned).covariance[np.ix_(systems[usable], places, places)]
        elif len(usable):
            passes = 4 * size
            (found[usable],) = self._each(inference.covariance, Purpose.INFORMATION, "standard errors", bounded, passes)
        return found

    def drawn(self, count: int, seed: int | None) -> VAR:
        """For each usable system, `count` models from the normal approximation to the estimate's law."""
        record, steps = self.record, []
        for system, covariance in zip(record.usable, self.covariance[record.usable], strict=True):
            if np.isnan(covariance[0, 0]):
                advice = "leave out parameter_uncertainty, or fit a simpler model"
                raise ValueError(f"the information is singular, so {advice}")
            errors = np.sqrt(np.fmax(np.diagonal(covariance), 0))
            values, vectors = np.linalg.eigh(np.nan_to_num(covariance) / np.maximum(np.outer(errors, errors), 1e-300))
            rng = np.random.default_rng(record.keys(Purpose.MODELS, np.array([system]), seed)[0])
            steps.append(errors * (rng.standard_normal((count, len(errors))) * np.sqrt(values.clip(0)) @ vectors.T))
        like, estimates = record.spec.blank(), record.parameters[record.usable, None]
        (*_, scatter, nu), (*_, change, in_nu) = parts(estimates, like), parts(np.array(steps), like)
        # The scatter moves in its logarithm and nu in log(1 + 1/nu), which keep their ranges.
        inverse = np.linalg.inv(root := np.linalg.cholesky(scatter))
        scatter = root @ scipy.linalg.expm(inverse @ change @ inverse.mT) @ root.mT
        if nu is not None:
            bounds = np.log1p(1 / np.array([student.NU_MAX, student.NU_MIN]))
            tail = (np.log1p(1 / nu) - in_nu / (nu * (nu + 1))).clip(*bounds)
            nu = np.where(in_nu == 0, nu, 1 / np.expm1(tail))
        return assembled(like, *parts(estimates + np.array(steps), like)[:3], scatter, nu)
