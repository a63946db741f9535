"""Fills, draws and forecasts of a vector fit, on the user's scale. Every result has an array for each series."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxar._data.data import Data
from jaxar._engines.vector import inference as vector
from jaxar._engines.vector.engine import VectorEngine
from jaxar._engines.vector.system import VectorLayout
from jaxar._models.var import VAR, Multivariate, assembled
from jaxar._results.filling import leave_gaps
from jaxar._results.forecast import Ahead, later_exog, warn_if_explosive
from jaxar._results.gap_laws import check_draws
from jaxar._results.quantiles import Mixture
from jaxar._results.vector.record import VarRecord
from jaxar._runtime import buckets
from jaxar._runtime.workers import Batch, Purpose, take

_RUN_IN = 32
# About this many values of all the draws are held at once.
_HELD = 2**23


class Ask(NamedTuple):
    """What to make of the cells' means, scales and draws."""

    rows: int
    finish: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    drawn: bool = False
    seed: int | None = None

    @classmethod
    def summary(cls, levels: Sequence[float]) -> "Ask":
        """The mean in the first row, and the quantiles in the others."""
        return cls(
            1 + len(levels),
            lambda means, scales, _: np.stack([means.mean(0), *map(Mixture(means, scales).quantile, levels)]),
        )

    @classmethod
    def draws(cls, record: VarRecord, draws: int, seed: int | None, length: int) -> "Ask":
        draws, seed = check_draws(draws, seed, len(record.data) * length)
        return cls(draws, lambda _, __, values: values[:draws], True, seed)


def of_levels(record: VarRecord) -> VAR:
    """For each usable system, the model of what the regression leaves of its levels."""
    model, transform, size = record.model(record.usable), record.transform, record.spec.series
    lags, phi = transform.lags_of_levels(model.lags), np.moveaxis(np.asarray(model.phi), 1, -1)
    if transform.differenced:
        ones = transform.phi_of_levels(0 * phi, model.lags)
        phi = transform.phi_of_levels(phi, model.lags) - ones * ~np.eye(size, dtype=bool)[..., None]
    scatter, nu = model.innovations.scatter, model.innovations.nu
    like = VAR(
        np.zeros(size),
        np.zeros((len(lags), size, size)),
        Multivariate(np.eye(size), None if nu is None else 1),
        lags=lags,
    )
    return assembled(like, model.intercept, np.moveaxis(phi, -1, 1), None, scatter, nu)


def remainders(record: VarRecord, later: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """For each usable system the levels less the regression, and the regression, with `later` rows of its design."""
    levels = record.transform.levels(np.reshape(record.data.values, record.values.shape)[record.usable])
    levels = np.pad(levels, ((0, 0), (0, 0), (0, 0 if later is None else later.shape[1])), constant_values=np.nan)
    if not record.data.terms:
        return levels, np.zeros_like(levels)
    design = np.stack([record.data.design(record.members(own)[0]) for own in record.usable])
    design = design if later is None else np.concatenate([design, later], 1)
    if record.transform.differenced:
        # The steps before the first level do not matter, and may have no covariates.
        begun = np.cumsum(~np.isnan(levels).all(1), 1)[..., None] > 1
        design = np.where(begun, design, np.nan_to_num(design)).cumsum(1)
    offsets = np.einsum("sik,stk->sit", np.asarray(record.model(record.usable).beta), design)
    return levels - offsets, offsets


def _infer(record: VarRecord, rests: np.ndarray, ask: Ask) -> np.ndarray:
    """By usable system, row of the answer, series and time."""
    model, (count, size, length) = of_levels(record), rests.shape
    span = max(model.lags, default=0)
    # Over a run of empty rows, the model forgets the prior of its first values.
    before = (_RUN_IN + 2 * span) * bool(np.isnan(rests[..., :span]).any())
    centre = np.take_along_axis(rests, np.isnan(rests).argmin(2)[..., None], 2)[..., 0]
    scale = np.sqrt(np.diagonal(model.innovations.scatter, axis1=1, axis2=2))
    y = np.pad((rests - centre[..., None]) / scale[..., None], ((0, 0), (0, 0), (before, 0)), constant_values=np.nan)
    layout, stops = VectorLayout.of(np.isnan(y), model.lags, ends=True), np.full(count, before + length, np.int32)
    y = np.pad(y, ((0, 0), (0, 0), (0, buckets.vector_length(y.shape[2]) - y.shape[2])), constant_values=np.nan)
    intercept = (model.intercept - centre + np.einsum("skij,sj->si", model.phi, centre)) / scale
    phi, scatter = (
        model.phi * (scale[:, None, :] / scale[..., None])[:, None],
        model.innovations.scatter / scale[:, None] / scale[..., None],
    )
    standard, heavy = (
        assembled(model, intercept, phi, None, scatter, model.innovations.nu),
        model.innovations.nu is not None,
    )

    block = 16 if layout.lanes * layout.rows**2 < 2**18 else 2
    moments = int(np.clip(_HELD // (32 * layout.lanes * layout.rows), 2, 32)) if heavy and not ask.drawn else 1
    chains, block = (ask.rows, block) if ask.drawn else (32, block) if heavy else (1, 1)
    load = VectorEngine(layout).load(y.shape, model.order, block, 20 + 3 * moments)
    batch = Batch(
        record.options.workers(),
        count,
        load._replace(numbers=load.numbers + 3 * chains * moments * layout.lanes * layout.rows),
    )

    def of_chunk(chunk: tuple, real: int) -> list[np.ndarray]:
        runs = [
            batch.run(vector.posterior, (layout, block, moments), (*chunk, 0 * chunk[-1] + first), real)
            for first in range(0, chains, block)
        ]
        found = np.repeat(chunk[2][:real, None], ask.rows, 1)
        for place, rows in enumerate(found):
            times, series, *each = zip(*take(runs, place), strict=True)
            cells = times[0] < y.shape[2]
            if cells.any():
                rows[:, series[0][cells], times[0][cells]] = ask.finish(
                    *(np.concatenate(own)[:, cells] for own in each)
                )
        return list(found[..., before : before + length])

    keys = record.keys(Purpose.SAMPLE if ask.drawn else Purpose.POSTERIOR, record.usable, ask.seed)
    found = np.stack([own for chunk in batch.each(of_chunk, (keys, standard, y, stops)) for own in chunk])
    return centre[:, None, :, None] + scale[:, None, :, None] * found.reshape(count, ask.rows, size, length)


def _by_series(record: VarRecord, found: np.ndarray) -> list[np.ndarray]:
    whole = np.full((len(record), *found.shape[1:]), np.nan)
    whole[record.usable] = record.transform.undo(found)
    return list(whole.swapaxes(1, 2).reshape(len(record.data), found.shape[1], -1))


def _check(record: VarRecord, offsets: np.ndarray, labels: Any, purpose: str) -> None:
    for _, _, time in np.argwhere(~np.isfinite(offsets))[:1]:
        assert record.data.terms
        names = ", ".join(map(repr, record.data.terms.covariates))
        raise ValueError(f"cannot {purpose} the row {labels[time]}: of the covariates {names}, one has no finite value")


def fills(record: VarRecord, ask: Ask, edges: bool, max_gap: Any) -> list[np.ndarray]:
    """Copies of each series, with the rows that were asked for in its gaps."""
    data, filled = record.data, [np.tile(own, (ask.rows, 1)) for own in record.data.values]
    if len(record.usable):
        rests, offsets = remainders(record)
        wanted = ~np.isnan(
            np.reshape(
                leave_gaps(data, [np.zeros(len(own)) for own in data.values], max_gap, edges), record.values.shape
            )
        )
        _check(record, np.where(wanted[record.usable], offsets, 0), data.container.labels(0, rests.shape[2]), "fill")
        for own, found in zip(filled, _by_series(record, _infer(record, rests, ask) + offsets[:, None]), strict=True):
            np.copyto(own, found, where=np.isnan(own))
    return leave_gaps(data, filled, max_gap, edges)


class VarAhead(Ahead):
    def __init__(self, record: VarRecord, horizon: int, exog: Any) -> None:
        super().__init__(record.data, horizon)
        if not len(record.usable):
            raise ValueError("no system could be fitted, so there is nothing to forecast")
        self.record, terms, length = record, record.data.terms, record.values.shape[2]
        rows = later_exog(
            terms, Data([np.empty(self.horizon)] * len(record.data), self.container), for_each_series(exog, record.data)
        )
        later, times = np.empty((len(record.usable), self.horizon, record.spec.terms)), length + np.arange(self.horizon)
        for own, system in zip(later, record.usable, strict=True) if terms else ():
            assert terms
            first = record.members(system)[0]
            own[:] = terms.design(first, rows[first], times, self.container.index, record.data.container.index)
        rests, offsets = remainders(record, later)
        _check(record, offsets[..., length:], self.index(0), "forecast")
        # Nothing before the last whole window matters.
        span = max(of_levels(record).lags, default=1)
        whole = np.flatnonzero(np.convolve(~np.isnan(rests).any((0, 1)), np.ones(span), "valid") == span)
        self._rests, self._offsets = rests[..., whole.max(initial=0) :], offsets[:, None, :, length:]
        moduli = np.ones((len(record), record.spec.series))
        moduli[record.usable, 0] = np.abs(record.model(record.usable).roots()).max(-1)
        warn_if_explosive(
            self.container, moduli.ravel(), self.horizon, "For a trend, fit differences or log-returns with transform."
        )

    def _ahead(self, ask: Ask) -> list[np.ndarray]:
        return _by_series(self.record, _infer(self.record, self._rests, ask)[..., -self.horizon :] + self._offsets)

    def _point(self) -> list[np.ndarray]:
        return [own[0] for own in self._ahead(Ask.summary([]))]

    def _quantiles(self, levels: Sequence[float]) -> list[np.ndarray]:
        return [own[1:] for own in self._ahead(Ask.summary(levels))]

    def paths(self, draws: int, seed: int | None) -> list[np.ndarray]:
        return self._ahead(Ask.draws(self.record, draws, seed, self._rests.shape[2]))


def for_each_series(exog: Any, data: Data) -> Any:
    """An array of covariates for each system, as one for each series."""
    if not hasattr(exog, "ndim") or exog.ndim < 3 or exog.shape[:-2] != data.container.shape[:-1]:
        return exog
    return np.broadcast_to(np.asarray(exog)[..., None, :, :], (*data.container.shape, *exog.shape[-2:]))
