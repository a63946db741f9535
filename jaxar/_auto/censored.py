"""Censored values need a likelihood, and so a fit of their own. It serves them, and the gaps that touch them."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxar._auto.setting import Season
from jaxar._data.containers import Container
from jaxar._data.data import Data
from jaxar._data.regression import with_terms
from jaxar._data.transforms import Transform
from jaxar._models.spec import Spec
from jaxar._results.options import Options
from jaxar._results.scalar import estimation
from jaxar._results.scalar.assessment import ERROR_FOR_CHOOSING, likelihoods
from jaxar._results.scalar.posterior import ScalarPosterior
from jaxar._results.scalar.record import Cohort, FitRecord
from jaxar._runtime.threads import side_by_side

ORDER = 2


@dataclass(frozen=True)
class Uncensored:
    """The fit of one censored series."""

    record: FitRecord
    drawn: np.ndarray
    """The series with a draw for each censored value, from which the other models learn."""

    @cached_property
    def posterior(self) -> ScalarPosterior:
        return ScalarPosterior(self.record)

    @cached_property
    def served(self) -> np.ndarray:
        data = self.record.data
        gaps, open_ = np.isnan(data.values[0]), np.isinf(data.limits(0)).any(1)
        runs = np.cumsum(~gaps)
        beside = np.isin(runs, np.r_[runs[open_], runs[open_] - 1])
        return np.where(gaps, beside, np.isnan(data.exact(0)))

    @property
    def ends_open(self) -> bool:
        data = self.record.data
        return bool(np.isinf(data.limits(0)[~np.isnan(data.values[0])][-ORDER:]).any())


def _batch(data: Data, members: list[int]) -> Data:
    items = [data.one(member) for member in members]
    container = Container("list", (len(items),), items=tuple(item.container for item in items))
    return Data([item.values[0] for item in items], container).with_bounds(
        dict(enumerate(item.bounds[0] for item in items))
    )


def _covariates(data: Data, series: int) -> tuple[int, ...]:
    """The numbers of a series' covariates that have no gap, and vary."""
    exog = data.terms.exog[series] if data.terms else np.empty((1, 0))
    return tuple(np.flatnonzero(np.isfinite(exog).all(0) & (exog != exog[0]).any(0)).tolist())


def _transforms(data: Data, series: int) -> list[str | None]:
    least = np.nanmin(np.where(np.isinf(data.bounds[series][:, 1]), data.values[series], data.bounds[series][:, 1]))
    return [None, "sqrt", "log"] if least > 0 else [None]


def _height(record: FitRecord, series: int, likelihood: float) -> float:
    """The log-likelihood on the user's scale."""
    values, name = record.data.exact(series), record.options.transform
    counted = values[np.isnan(record.data.values[series]).argmin() + ORDER :]
    return likelihood - (0 if name is None else np.nansum(np.log(counted if name == "log" else 2 * np.sqrt(counted))))


def uncensor(
    data: Data, seasons: Mapping[int, tuple[Season, ...]], seed: int, progress: bool | None
) -> dict[int, Uncensored]:
    """For each series that can be fitted, a t AR(2) with its seasons and covariates, under the likeliest transform."""
    batches, best = defaultdict(list), {}
    for series, its_seasons in seasons.items():
        for name in _transforms(data, series):
            batches[name, tuple(season.period for season in its_seasons), _covariates(data, series)].append(series)

    def fitted(kind: tuple, members: list[int]) -> tuple[list[int], FitRecord]:
        name, periods, columns = kind
        terms, transform, spec = data.terms, Transform.of(name), Spec.of(ORDER)
        exog = [terms.exog[member][:, columns] for member in members] if terms and columns else None
        try:
            batch = with_terms(_batch(data, members), transform, spec, exog, None, periods)
        except ValueError:
            batch = _batch(data, members)
        options = Options.of(seed=seed, transform=name, progress=progress)
        spec = replace(spec.with_terms(len(batch.terms.names) if batch.terms else 0), censored=True)
        cohort = Cohort.of(transform.apply(batch), np.arange(len(members)), spec, options.solver(spec), options)
        return members, estimation.fitted(batch, [cohort])

    def judge(candidate: tuple[list[int], FitRecord]) -> None:
        members, record = candidate
        for usable in record.usable:
            rivals = any(len(_transforms(data, member)) > 1 for member in members)
            found = likelihoods(usable, ERROR_FOR_CHOOSING)[:, 0] if rivals else np.zeros(len(usable))
            for place, value in zip(usable.members.tolist(), found, strict=True):
                if (height := _height(record, place, value)) > best.get(members[place], (-np.inf,))[0]:
                    best[members[place]] = height, record.one(place)

    # One thread judges the fits in turn, so the likelihood compiles while the other transforms are fitted.
    side_by_side(judge, itertools.starmap(fitted, batches.items()), 1)
    return {series: with_draw(record) for series, (_, record) in sorted(best.items())}


def with_draw(record: FitRecord) -> Uncensored:
    ((drawn,),) = ScalarPosterior(record).draws(1, False, None, False, None)
    return Uncensored(record, np.where(np.isnan(record.data.values[0]), np.nan, drawn))


def covariates_of(fit: Uncensored, learned: Data, series: int, rows: np.ndarray) -> np.ndarray | None:
    """`rows` of covariates, cut to the columns that the fit of this censored series of the learned data uses."""
    terms = fit.record.data.terms
    return rows[:, _covariates(learned, series)] if terms and terms.covariates else None
