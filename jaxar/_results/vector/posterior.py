"""The posterior of vector models."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.

from jaxar._data.data import Data
from jaxar._data.gaps import leave_gaps
from jaxar._data.regression import with_known_terms
from jaxar._engines.packed.particles import Prediction
from jaxar._models.ar import flatten
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._models.status import Status
from jaxar._models.var import VAR, assembled, parts
from jaxar._results.ahead import Ahead, warn_if_explosive
from jaxar._results.ask import Ask, BySeries
from jaxar._results.assessment import faults_of
from jaxar._results.causal import Dynamics, filtered, from_the_past
from jaxar._results.decomposition import decomposed
from jaxar._results.posterior import Marginal, Posterior, Spent
from jaxar._results.steps import Steps
from jaxar._results.vector import record as records
from jaxar._results.vector.assessment import VectorAssessment
from jaxar._results.vector.gap_laws import Remainders, infer, of_levels, predicted
from jaxar._results.vector.record import VarRecord
from jaxar._runtime.recall import Recall
from jaxar._runtime.workers import take

# The frequencies from which a spectrum's autocorrelations are found.
_FREQUENCIES = np.linspace(0, 0.5, 4097)


class VectorPosterior(Posterior):
    record: VarRecord
    announce = staticmethod(records.announce)

    def __init__(self, record: VarRecord) -> None:
        super().__init__(record)
        self.assessment, self.recall = VectorAssessment(record), Recall()

    def lags(self) -> dict[int, tuple[int, ...]]:
        lags = self.record.transform.lags_of_levels(self.record.spec.lags)
        return {series: lags for system in self.record.usable for series in self.record.members(system)}

    def spent(self) -> dict[int, Spent]:
        record, found = self.record, {}
        for system in record.usable:
            lags, nu = record.spec.lags[: int(record.spec.free_lags[system])], record.model(system).innovations.nu
            spent = Spent(lags, None if nu is None or record.status[system] == Status.NU_AT_BOUND else float(nu))
            found |= dict.fromkeys(record.members(system), Spent() if record.basis else spent)
        return found

    def only(self, positions: Collection[int]) -> Posterior:
        record = self.record
        unwanted = ~np.isin(np.arange(len(record)), np.array(list(positions)) // record.spec.series)
        estimates = record.estimates.failing(unwanted * Status.ALL_MISSING)
        return VectorPosterior(replace(record, estimates=estimates)) if unwanted.any() else self

    def pick(self, series: Any) -> VarRecord:
        """The record of one series, or in a batch of one system, if the index is one place short."""
        record = self.record
        if not record.shape or np.size(series) != len(record.shape):
            return super().pick(series)
        system = super().pick((*np.ravel(series).tolist(), 0)).chosen // record.spec.series
        size, terms, container = record.spec.series, self.data.terms, self.data.container
        members = slice(system * size, (system + 1) * size)
        if terms is not None:
            starts = None if terms.starts is None else terms.starts[members]
            terms = replace(terms, exog=terms.exog[members], free=terms.free[members], starts=starts)
        data = Data(self.data.values[members], replace(container, shape=container.shape[-1:]), terms=terms)
        basis = record.basis and (record.basis[0], record.basis[1][[system]], record.basis[2])
        spec, estimates = take(record.spec, np.array([system])), record.estimates.take(np.array([system]))
        return VarRecord(data, spec, record.options, estimates, basis, record.offset + system)

    def fill(self, ask: Ask, edges: bool, max_gap: Any) -> list[np.ndarray]:
        record, data = self.record, self.data
        filled = [np.tile(values, (ask.rows, 1)) for values in data.values]
        if len(record.usable):
            remainders, marks = Remainders.of(record), [np.zeros(len(values)) for values in data.values]
            wanted = ~np.isnan(np.reshape(leave_gaps(data, marks, max_gap, edges), record.values.shape))[record.usable]
            _check(record, np.where(wanted, remainders.offsets, 0), data.container.labels(0, wanted.shape[2]), "fill")
            for copies, found in zip(filled, infer(self.assessment, remainders, ask, self.recall), strict=True):
                np.copyto(copies, found, where=np.isnan(copies))
        return leave_gaps(data, filled, max_gap, edges)

    def causal(self, median: bool) -> list[np.ndarray]:
        record, filled = self.record, [values.copy() for values in self.data.values]
        models, (rests, offsets, _) = of_levels(record.model(record.usable), record.transform), Remainders.of(record)
        gaps = np.isnan(np.reshape(filled, record.values.shape))[record.usable]
        _check(record, np.where(gaps, offsets, 0), self.data.container.labels(0, gaps.shape[2]), "fill")
        for place, system in enumerate(record.usable):
            stationary = np.abs((model := take(models, place)).roots()).max(initial=0) < 1 - 1e-9
            found = from_the_past(_dynamics(model), rests[place].T, stationary)
            for series, levels in zip(record.members(system), found.T + offsets[place], strict=True):
                np.copyto(filled[series], record.transform.undo(levels), where=np.isnan(filled[series]))
        return filled

    def ahead(self, horizon: int, uncertain: bool, exog: Any) -> Ahead:
        return _VectorAhead(self, horizon, uncertain, exog)

    def one_step(self) -> Steps:
        record, size, members = self.record, self.record.spec.series, list(self.lags())
        models, (rests, offsets, _) = of_levels(record.model(record.usable), record.transform), Remainders.of(record)
        levels, explained = (dict(zip(members, itertools.chain(*part), strict=True)) for part in (rests, offsets))

        def predict(asked: BySeries, standing: BySeries) -> dict[int, Prediction]:
            found = {}
            for system in {series // size for series in asked}:
                model = take(models, record.usable.searchsorted([system]))
                values = np.stack([asked.get(series, standing[series]) for series in record.members(system)])
                whole = predicted(record, model, values)
                found |= {series: take(whole, series % size) for series in record.members(system) if series in asked}
            return found

        undo = record.transform.undo
        return Steps(self.data, levels, predict, lambda series, rest: undo(rest + explained[series]), coupled=True)

    def step_quantiles(self, levels: Sequence[float], rows: list[int]) -> list[np.ndarray]:
        record, found = self.record, [np.full((len(levels), count), np.nan) for count in rows]
        models, (rests, offsets, _) = of_levels(record.model(record.usable), record.transform), Remainders.of(record)
        for place, system in enumerate(record.usable):
            model, values = _dynamics(take(models, place)), rests[place].T
            means, squares = filtered(model, values, np.nan_to_num(pd.DataFrame(values).bfill()[:1]), ahead=True)
            scores = scipy.special.ndtri(levels) if model.nu is None else scipy.special.stdtrit(model.nu, levels)
            each = record.transform.undo(
                (means.T + offsets[place])[:, None] + np.sqrt(squares.T)[:, None] * scores[:, None]
            )
            for series, whole in zip(record.members(system), each, strict=True):
                found[series] = whole[:, -rows[series] :]
        return found

    def covariates(self, new: Data, exog: Any) -> list[np.ndarray]:
        return super().covariates(new, for_each_series(exog, new))

    def of_carried(self, record: VarRecord) -> Posterior:
        return VectorPosterior(records.announce(record))

    def carried(self, data: Data, picked: np.ndarray, starts: np.ndarray, refit: bool) -> VarRecord:
        record, size = self.record, self.record.spec.series
        if data.container.kind == "list" or data.container.shape[-1:] != (size,):
            advice = "pass one that is absent as NaN"
            raise ValueError(f"a vector model needs all its {size} series, on the same rows; {advice}")
        data = with_known_terms(data.refuse_bounds("a vector model"), record.transform)
        systems, order, like = picked[::size] // size, picked[:size] % size, record.spec.blank()
        if refit:
            return records.fitted(data, take(record.spec, systems), record.options)
        intercept, phi, beta, scatter, nu = parts(np.arange(record.spec.size), like)
        beta, scatter = None if beta is None else beta[order], scatter[order][:, order]
        places = np.asarray(flatten(assembled(like, intercept[order], phi[:, order][..., order], beta, scatter, nu)))
        learned, numbers, earlier = record.basis or (record, np.arange(len(record)), np.arange(len(places)))
        codes = faults_of(record.transform.apply(data), range(len(data))).reshape(-1, size)
        if (empty := codes == Status.ALL_MISSING).any() and not record.transform.differenced:
            # The others and a stationary model's mean tell the level of a series without any value.
            codes[empty & ~empty.all(1)[:, None] & (np.abs(record.model(systems).roots()).max(-1) < 1)[:, None]] = 0
        estimates = record.estimates.take(systems)
        estimates = estimates._replace(trace=estimates.trace[:, places]).failing(codes.max(1))
        basis = learned, numbers[systems], earlier[places]
        return VarRecord(data, take(record.spec, systems), record.options, estimates, basis, record.offset)

    def parts(self, series: int) -> pd.DataFrame:
        system, place = divmod(series, self.record.spec.series)
        model, fitted = self.record.model(system), self.record.fitted
        beta = np.empty(0) if model.beta is None else np.asarray(model.beta[place])
        return decomposed(fitted, series, fitted.values[series] + 0 * model.intercept[place], beta)

    def marginal(self, series: int) -> Marginal:
        system, place = divmod(series, self.record.spec.series)
        model, values = self.record.model(system), self.record.values[system]
        values = values if model.beta is None else values - model.beta @ self.record.fitted.design(series).T
        span, lags, (scatter, nu) = max(model.lags, default=0), np.array(model.lags), vars(model.innovations).values()
        expected = sum(phi[place] @ values[:, span - lag : -lag] for lag, phi in zip(lags, model.phi, strict=True))
        family = Gaussian(scatter[place, place]) if nu is None else StudentT(scatter[place, place], nu)
        innovations = values[place, span:] - expected - model.intercept[place]
        if np.abs(model.roots()).max() >= 1:
            return Marginal(values[place], innovations, family, None, None)
        waves = np.exp(-2j * np.pi * np.outer(_FREQUENCIES, lags))
        response = np.linalg.inv(np.eye(len(scatter)) - np.tensordot(waves, model.phi, 1))[:, place]
        power = (response @ scatter * response.conj()).sum(1).real
        covariances = np.fft.irfft(power)

        def correlations(count: int) -> tuple[np.ndarray, np.ndarray]:
            acf = covariances[: count + 1] / covariances[0]
            pacf = [scipy.linalg.solve_toeplitz(acf[:lag], acf[1 : lag + 1])[-1] for lag in range(1, count + 1)]
            return acf[1:], np.array(pacf)

        spectrum = partial(np.interp, xp=_FREQUENCIES, fp=power / covariances[0])
        return Marginal(values[place], innovations, family, correlations, spectrum)

    def traces(self, series: int) -> dict[str, np.ndarray]:
        system, place = divmod(series, self.record.spec.series)
        iterates = self.record.estimates.take(np.array([system])).trace
        intercept, phi, beta, scatter, nu = parts(iterates, self.record.spec.blank())
        kinds = {"intercept": intercept[:, place], "phi": phi[:, :, place]}
        kinds |= {"beta": None if beta is None else beta[:, place], "scatter": scatter[:, place], "nu": nu}
        return {kind: rows.reshape(len(rows), -1) for kind, rows in kinds.items() if rows is not None and rows.size}


def _dynamics(model: VAR) -> Dynamics:
    phi, intercept, scatter = map(np.asarray, (model.phi, model.intercept, model.innovations.scatter))
    return Dynamics(
        model.lags, phi, intercept[None], scatter, None if (nu := model.innovations.nu) is None else float(nu)
    )


class _VectorAhead(Ahead):
    def __init__(self, posterior: VectorPosterior, horizon: int, uncertain: bool, exog: Any) -> None:
        super().__init__(posterior.data, horizon, uncertain)
        record, terms, length = posterior.record, self.data.terms, len(self.data.values[0])
        if not len(record.usable):
            raise ValueError("no system could be fitted, so there is nothing to forecast")
        rows, times = posterior.covariates(self.blank, exog), length + np.arange(self.horizon)
        later = np.empty((len(record.usable), self.horizon, record.spec.terms))
        if terms:
            firsts, labels = record.usable * record.spec.series, (self.container.index, self.data.container.index)
            later[:] = [terms.design(first, rows[first], times, *labels) for first in firsts]
        remainders = Remainders.of(record, later)
        _check(record, remainders.offsets[..., length:], self.index(0), "forecast")
        # Nothing before the last whole window matters.
        span = max(record.transform.lags_of_levels(record.spec.lags), default=1)
        whole = np.flatnonzero(np.convolve(~np.isnan(remainders.rests).any((0, 1)), np.ones(span), "valid") == span)
        self._posterior, self._recent = posterior, take(remainders, np.s_[..., whole.max(initial=0) :])
        self.held, moduli = len(self.data) * self._recent.rests.shape[2], np.ones((len(record), record.spec.series))
        moduli[record.usable, 0] = np.abs(record.model(record.usable).roots()).max(-1)
        advice = "For a trend, fit differences or log-returns with transform."
        warn_if_explosive(self.container, moduli.ravel(), self.horizon, advice)

    def answer(self, ask: Ask) -> list[np.ndarray]:
        found = infer(self._posterior.assessment, self._recent, ask, self._posterior.recall)
        return [rows[:, -self.horizon :] for rows in found]


def _check(record: VarRecord, offsets: np.ndarray, labels: Any, purpose: str) -> None:
    for _, _, time in np.argwhere(~np.isfinite(offsets))[:1]:
        assert record.data.terms
        names = ", ".join(map(repr, record.data.terms.covariates))
        raise ValueError(f"cannot {purpose} the row {labels[time]}: of the covariates {names}, one has no finite value")


def for_each_series(exog: Any, data: Data) -> Any:
    """An array of covariates for each system, as one for each series."""
    if not hasattr(exog, "ndim") or exog.ndim < 3 or exog.shape[:-2] != data.container.shape[:-1]:
        return exog
    return np.broadcast_to(np.asarray(exog)[..., None, :, :], (*data.container.shape, *exog.shape[-2:]))
