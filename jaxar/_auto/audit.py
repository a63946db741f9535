"""How good the fills are: values are hidden anew, the models are chosen without them, and simple rivals try too."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxar._auto import neighbours, reuse
from jaxar._auto.classes import SEEN, GapClass, Marks, Mask, classes_of, copies_for, hidden_like
from jaxar._auto.exploration import explore
from jaxar._auto.kinds import modelled
from jaxar._auto.periods import Series
from jaxar._auto.posterior import AutoPosterior
from jaxar._auto.record import AutoRecord, covariates_in
from jaxar._auto.rehearsal import rehearse
from jaxar._auto.rivals import fitter_of
from jaxar._auto.smoother import straight
from jaxar._auto.spikes import without_spikes
from jaxar._data.gaps import runs_of
from jaxar._models.checks import count, tails
from jaxar._runtime.blas import small_algebra
from jaxar._runtime.workers import MAX_SEED

RIVALS = ("line", "last", "season", "profile", "neighbours")
COLUMNS = ("series", "length", "missing", "hidden", "error", "coverage", *RIVALS)

# Each band of lengths ends at this many times the end of the last. Long gaps at an edge stand apart.
_BAND, _EDGE = 5, 99
# Copies are made until they have this many values together.
_VALUES, _MOST_COPIES = 40_000, 4


def audit(record: AutoRecord, level: float, seed: int | None) -> pd.DataFrame:
    """A row for each series and band of lengths of its gaps. If no series has a gap, short ones are tried."""
    levels, seed = tails(level), record.seed if seed is None else count("seed", seed, 0, MAX_SEED)
    data, shown = record.data, list(record.blends) if record.chosen is None else [record.chosen]
    gaps = {series: np.isnan(data.values[series]) for series in record.blends}
    if not any(gaps[series].any() for series in shown):
        gaps = {series: _usual_gaps(len(gaps[series]), [seed, series]) for series in shown}
    gaps = {series: missing for series, missing in gaps.items() if missing.any() and np.count_nonzero(~missing) > 4}
    copies = min(max(_VALUES // sum(map(len, data.values)), 1), _MOST_COPIES)
    copies = max(copies, min(copies_for(gaps), 2)) if gaps else 0
    scored = [pd.DataFrame(columns=["place", "band", *COLUMNS[4:]], dtype=float)]
    for copy in range(copies):
        # No copy of the rehearsal is moved by this share of the length.
        marks = {series: hidden_like(missing, copy, copies + 0.37, seed + 1) for series, missing in gaps.items()}
        scored += _scored(record, marks, [series for series in shown if series in marks], levels, seed + copy)
    groups: Any = pd.concat(scored).groupby(["place", "band"])
    means, sizes, rows = groups.mean(), groups.size(), []
    for series in (series for series in shown if series in gaps):
        for band, missing in zip(
            *np.unique(_bands(gaps[series], classes_of(gaps[series]))[gaps[series]], return_counts=True), strict=True
        ):
            tried = means.loc[series, band].to_dict() if (series, band) in means.index else {}
            about = {
                "series": data.container.name(series),
                "length": _label(band),
                "hidden": sizes.get((series, band), 0),
            }
            rows.append(about | {"missing": missing * np.isnan(data.values[series]).any()} | tried)
    return pd.DataFrame(rows, columns=COLUMNS)


def _usual_gaps(length: int, seed: list[int]) -> Mask:
    rng = np.random.default_rng(seed)
    return (
        (rng.random(length) < 0.02) | (rng.random(length // 4 + 1) < 0.02).repeat(4)[:length] | (np.arange(length) == 2)
    )


def _bands(missing: Mask, classes: Marks) -> np.ndarray:
    """The band of the gap that each missing value lies in."""
    bands, lengths = np.zeros(len(missing), int), runs_of(missing)[1]
    bands[missing] = np.searchsorted(_BAND ** np.arange(12), lengths).repeat(lengths)
    return np.where(classes == GapClass.EDGE, _EDGE, bands)


def _label(band: int) -> str:
    return "edge" if band == _EDGE else f"{_BAND ** (band - 1) + 1} to {_BAND**band}" if band else "1"


def _without(record: AutoRecord, values: list[Series], seed: int) -> AutoRecord:
    """What a new search finds on these values. Models that were learned on other data are only applied."""
    data, every = replace(record.data, values=values, settled={}), range(len(values))
    bounds = {
        series: np.where(np.isnan(values[series])[:, None], np.nan, pairs) for series, pairs in data.bounds.items()
    }
    data = data.with_bounds(bounds)
    if record.basis:
        return rehearse(reuse.carried(record, data, np.array(every), record.basis.starts), True)
    wishes = [reuse.wishes_of(record, series, record.data, series) for series in every]
    return explore(data, wishes, record.joint, seed, None, False, with_margins=True)


def _scored(
    record: AutoRecord, marks: dict[int, Marks], wanted: list[int], levels: tuple[float, float], seed: int
) -> Iterator[pd.DataFrame]:
    """For each wanted series, a row for each value that one copy hides."""
    data, truths = (
        record.data,
        {
            series: without_spikes(record.data.exact(series), exog=covariates_in(record.data, series))
            for series in record.blends
        },
    )
    values = [np.where(marks.get(series, SEEN) == SEEN, own, np.nan) for series, own in enumerate(data.values)]
    found = AutoPosterior(_without(record, values, seed)).only(wanted).summary(levels, True, None)
    left = {series: np.where(np.isnan(values[series]), np.nan, truth) for series, truth in truths.items()}
    for series, rivals in _rivals(record, left, wanted):
        cells, kind = (marks[series] >= 0) & ~np.isnan(truths[series]), record.kind(series)
        truth, (fill, lower, upper) = truths[series][cells], found[series][:, cells]
        fills = {"error": fill} | {name: rival[cells] for name, rival in rivals.items()}
        errors = {name: _distance(kind, guess, truth) for name, guess in fills.items()}
        held = (
            (truth - lower) % 360 <= (upper - lower) % 360 if kind == "angle" else (lower <= truth) & (truth <= upper)
        )
        bands = _bands(np.isnan(values[series]), marks[series])[cells]
        yield pd.DataFrame({"place": series, "band": bands, "coverage": 1.0 * held} | errors)


def _distance(kind: str, guess: Series, truth: Series) -> Series:
    """The size of each error: round the circle for an angle, and for a category 1 if it is wrong."""
    if kind == "angle":
        return np.abs((guess - truth + 180) % 360 - 180)
    return 1.0 * (np.round(guess - truth, 9) != 0) if kind == "category" else np.abs(guess - truth)


def _rivals(
    record: AutoRecord, values: dict[int, Series], wanted: list[int]
) -> Iterator[tuple[int, dict[str, Series]]]:
    """The simple fills of each wanted series. A line stands in wherever another has nothing to go on."""
    values = {key: modelled("angle", own) if record.kind(key) == "angle" else own for key, own in values.items()}
    values = {series: own for series, own in values.items() if not np.isnan(own).all()}
    wanted = [series for series in wanted if series in values]
    rows = neighbours.rows_in_common(record.data, values) if record.joint and wanted else {}
    with small_algebra():
        near = neighbours.closest(values, rows, wanted) if rows else {}
    for series in wanted:
        own, setting = values[series], record.setting(series).after(np.empty(0))
        line = straight(own[None])[0]
        found = {"line": line, "last": pd.Series(own).ffill().to_numpy()}
        if record.kind(series) == "category":
            found = {"last": found["last"]}
        for period in setting.whole_seasons[:1]:
            found["season"] = pd.Series(own).groupby(np.arange(len(own)) % period).ffill().to_numpy()
        if setting.waves and "line" in found:
            found["profile"] = fitter_of(setting.design[1 : 2 + len(setting.waves)], ~np.isnan(own))(own)
        if (others := near.get(series)) and "line" in found:
            columns = neighbours.at_rows(
                {other: straight(values[other][None])[0] for other in others}, rows, rows[series]
            )
            shared, design = ~np.isnan(own + columns.sum(0)), np.c_[np.ones(len(own)), columns.T]
            found["neighbours"] = design @ np.linalg.lstsq(design[shared], own[shared])[0] if shared.any() else line
        yield series, {name: np.where(np.isnan(fill), line, fill) for name, fill in found.items()}
