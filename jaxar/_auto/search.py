"""From one series to its blend: find the seasons, try the candidates, average the best, and measure their errors."""

import numpy as np
import pandas as pd

from jaxar._auto.blend import Blend, Member, both_ways, joined, spreads
from jaxar._auto.equations import PerTime
from jaxar._auto.errors import LEAST_HIDDEN, Score, Tail, error_of, shares_of
from jaxar._auto.periods import Series, find_periods, rows_in
from jaxar._auto.setting import MOST_HARMONICS, Scale, Season, Setting, natural_bounds
from jaxar._auto.smoother import Coefficients, Smoother, straight
from jaxar._auto.spikes import without_spikes
from jaxar._auto.trials import FIRST_LAGS, LINE, Candidate, Folds, Lags, fit_from_lines, lag_sets
from jaxar._models.terms import Period

LEAST_VALUES = 16
_MARGIN = 0.01


def _seasons(values: Series, index: pd.Index | None, asked: dict[Period, int | None] | None) -> tuple[Season, ...]:
    if asked is None:
        found, asked = find_periods(values, index), {}
    else:
        found = dict(
            sorted(((period, rows_in(period, len(values), index)) for period in asked), key=lambda pair: pair[1])
        )
    most = int(np.clip(np.count_nonzero(~np.isnan(values)) // (6 * max(len(found), 1)), 1, MOST_HARMONICS))
    return tuple(Season(period, rows, asked.get(period) or min(int(rows // 2), most)) for period, rows in found.items())


def _line(smoother: Smoother) -> tuple[Coefficients, PerTime]:
    """A random walk with the variance that the steps between observed values have, and its fill of straight lines."""
    fill, design = straight(smoother.stack.values), smoother.stack.design
    sigma2 = np.square(np.diff(fill)).sum(1) / np.maximum((~smoother.missing).sum(1) - 1, 1)
    return Coefficients(np.ones((len(fill), 1)), np.zeros(design.shape[:2]), np.maximum(sigma2, 1e-24)), fill


def _judged(folds: Folds, sets: list[Lags]) -> tuple[dict[Candidate, float], Score, Tail]:
    """The members' shares, the largest first, and their average's score and tail on the hidden values."""
    trials = {LINE: folds.trial(None, *_line(folds.smoother([None], LINE.lags))), **folds.run(sets)}
    guesses = np.stack([tried.guesses for tried in trials.values()])
    shares, score = shares_of(guesses, folds.truth, _MARGIN)
    ranked = np.lexsort((error_of(guesses, folds.truth), -shares))[: np.count_nonzero(shares)]
    first, trial = list(trials.items())[ranked[0]]
    scale = Scale.of(first.transform, folds.setting.values)
    spread, _ = spreads(folds.smoother([first.transform], first.lags), trial.model, trial.fill)
    errors = scale.apply(folds.truth) - scale.apply(shares[ranked] @ guesses[ranked])
    return (
        {list(trials)[place]: float(shares[place]) for place in ranked},
        score,
        Tail.of(errors / spread[folds.hidden]),
    )


def _refitted(
    setting: Setting, shares: dict[Candidate, float], rng: np.random.Generator
) -> tuple[list[Member], Series]:
    """The members fitted to the whole series, and their fill."""
    members, total, starts = [], 0.0, {}
    for candidate, share in shares.items():
        smoother, name = both_ways(setting, candidate), candidate.transform
        if candidate == LINE:
            model, fill = _line(smoother)
        else:
            if name not in starts:
                starts[name] = fit_from_lines(Smoother(smoother.stack, FIRST_LAGS), rng)[1]
            model, fill = smoother.fit(starts[name], 2 if candidate.heavy else 3, rng)
            model, fill = smoother.fit(fill, 2, rng, model) if candidate.heavy else (model, fill)
        members.append(Member(candidate, share, Coefficients(*map(np.ascontiguousarray, model))))
        total += share * setting.within(setting.scale(name).undo(joined(smoother, fill)))
    return members, np.clip(total, *setting.bounds)


def prepare(
    values: Series,
    index: pd.Index | None,
    exog: np.ndarray,
    seasons: dict[Period, int | None] | None,
    bounds: tuple[float, float] | None,
) -> Setting:
    """The setting of a series that has at least one finite number. Seasons and bounds that are None are found."""
    tamed = without_spikes(values, exog=exog)
    found = _seasons(tamed, index, seasons) if can_be_modelled(tamed) else ()
    return Setting(tamed, len(tamed), index, found, exog, bounds or natural_bounds(tamed))


def can_be_modelled(values: Series) -> bool:
    return bool(np.count_nonzero(~np.isnan(values)) >= LEAST_VALUES and np.nanmin(values) < np.nanmax(values))


def search(setting: Setting, seed: int) -> Blend:
    rng, known = np.random.default_rng(seed), setting.values[~np.isnan(setting.values)]
    shares, score, tail = {LINE: 1.0}, Score(), Tail(scale=np.inf if len(known) == 1 else float(np.ptp(known) > 0))
    if can_be_modelled(setting.values):
        sets = lag_sets(setting)
        folds = Folds(setting, max(lags[-1] for lags in sets), rng)
        if len(folds.truth) >= LEAST_HIDDEN:
            shares, score, tail = _judged(folds, sets)
    members, fill = _refitted(setting, shares, rng)
    return Blend(tuple(members), score, tail, fill[np.isnan(setting.values)])
