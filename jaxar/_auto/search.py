"""From each series to its blend: find the seasons, try the candidates, average the best, and measure their errors."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxar._auto import tasks
from jaxar._auto.blend import Blend, Member, joined, mirrored, spreads
from jaxar._auto.errors import LEAST_HIDDEN, Score, Tail, error_of, shares_of
from jaxar._auto.periods import Series, find_periods, rows_in
from jaxar._auto.setting import MOST_HARMONICS, Season, Setting, natural_bounds
from jaxar._auto.smoother import Coefficients, Smoother
from jaxar._auto.spikes import without_spikes
from jaxar._auto.tasks import Fitted, Task
from jaxar._auto.trials import FIRST_LAGS, LINE, Candidate, Folds, Trial, line_of, try_candidates
from jaxar._models.terms import Period
from jaxar._runtime import cores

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


def _judged(
    folds: Folds, trials: dict[Candidate, Trial], with_tail: bool
) -> tuple[dict[Candidate, float], Score, Tail]:
    """The members' shares, the largest first, and their average's score and tail on the hidden values."""
    guesses, candidates = np.stack([trial.guesses for trial in trials.values()]), list(trials)
    shares, score = shares_of(guesses, folds.truth, _MARGIN)
    ranked = np.lexsort((error_of(guesses, folds.truth), -shares))[: np.count_nonzero(shares)]
    first, tail = candidates[ranked[0]], Tail(scale=np.nan)
    if with_tail:
        scale, (_, model, fill) = folds.setting.scale(first.transform), trials[first]
        spread, _ = spreads(Smoother(folds.stack(first.transform), first.lags), model, fill)
        errors = scale.apply(folds.truth) - scale.apply(shares[ranked] @ guesses[ranked])
        tail = Tail.of(errors / spread[folds.hidden])
    return {candidates[place]: float(shares[place]) for place in ranked}, score, tail


def _untried(setting: Setting) -> tuple[dict[Candidate, float], Score, Tail]:
    """What stands for `_judged` where too few values can be hidden."""
    known = setting.values[~np.isnan(setting.values)]
    return {LINE: 1.0}, Score(), Tail(scale=np.inf if len(known) == 1 else float(np.ptp(known) > 0))


def _refitted(
    settings: Sequence[Setting], members: Collection[tuple[int, Candidate]], seed: int
) -> dict[tuple[int, Candidate], Fitted]:
    """These candidates of these series, fitted to the whole series forwards and backwards."""
    scaled = {(series, candidate.transform) for series, candidate in members}
    stacks = {(series, name): mirrored(settings[series], name) for series, name in scaled}
    modelled = {(series, one): (series, one.transform) for series, one in members if one != LINE}
    starts = tasks.run({key: Task(stacks[key], FIRST_LAGS, 3, False) for key in modelled.values()}, seed)
    wanted = {
        (series, one): Task(stacks[key], one.lags, 2 if one.heavy else 3, one.heavy, starts[key][0].fill)
        for (series, one), key in modelled.items()
    }
    lines = {(series, one): line_of(stacks[series, None]) for series, one in members if one == LINE}
    return lines | {member: fits[-1] for member, fits in tasks.run(wanted, seed).items()}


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
    known = values[~np.isnan(values)]
    return bool(len(known) >= LEAST_VALUES and known.min() < known.max())


def search(settings: Sequence[Setting], seed: int, with_tails: bool) -> list[Blend]:
    """Each series' blend, which is the same as it would be alone. Without tails it serves only for the fill itself."""
    folds = {
        series: Folds(setting, np.random.default_rng(seed))
        for series, setting in enumerate(settings)
        if can_be_modelled(setting.values)
    }
    trials = try_candidates({series: own for series, own in folds.items() if len(own.truth) >= LEAST_HIDDEN}, seed)

    def verdict(series: int) -> tuple[dict[Candidate, float], Score, Tail]:
        return (
            _judged(folds.pop(series), trials.pop(series), with_tails)
            if series in trials
            else _untried(settings[series])
        )

    verdicts = cores.each(verdict, range(len(settings)), sum(own.values.size for own in folds.values()) // 2)
    chosen = [(series, candidate) for series, (shares, _, _) in enumerate(verdicts) for candidate in shares]
    fits, blends = _refitted(settings, chosen, seed), []
    for series, (setting, (shares, score, tail)) in enumerate(zip(settings, verdicts, strict=True)):
        members, total, gaps = [], 0.0, np.isnan(setting.values)
        for candidate, share in shares.items():
            model, fill = fits[series, candidate]
            members.append(Member(candidate, share, Coefficients(*(part.copy() for part in model))))
            total += share * setting.within(setting.scale(candidate.transform).undo(joined(gaps, candidate, fill)))
        blends.append(Blend(tuple(members), score, tail, np.clip(total, *setting.bounds)))
    return blends
