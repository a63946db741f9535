"""A fit's series with their gaps filled, on the user's scale. Every result has an array for each series."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.data import Data
from jaxar._data.seasons import rows_of
from jaxar._models.ar import is_subset
from jaxar._models.status import FitWarning
from jaxar._models.terms import read_span
from jaxar._results.gap_laws import BySeries, GapLaws
from jaxar._runtime.buckets import extent

# Unobserved steps before a series that starts with gaps, over which the model forgets the prior.
_RUN_IN = 64


def run_in(levels: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    """The series, after a run of unobserved steps if any of its first p values is missing. Skipped lags need none."""
    if is_subset(lags) or not np.isnan(levels[: len(lags)]).any():
        return levels
    return np.concatenate([np.full(_RUN_IN + len(lags), np.nan), levels])


def check_covariates(laws: GapLaws, lacking: dict[int, tuple[np.ndarray, pd.Index]], purpose: str) -> None:
    """`lacking` has rows of the design that are needed and not whole, with their labels. A batch is only warned."""
    for series, (rows, labels) in list(lacking.items())[:1]:
        assert laws.data.terms is not None
        name, subject = laws.data.terms.names[np.isfinite(rows[0]).argmin()], laws.data.container.describe(series)
        text = f"cannot {purpose} {subject}: the covariate {name!r} has no finite value at {labels[0]}"
        if len(lacking) == len(laws.lags()):
            raise ValueError(text)
        warnings.warn(f"C{text[1:]}. Such values of {len(lacking):,} series are NaN.", FitWarning, stacklevel=5)


def _fill(
    laws: GapLaws, compute: Callable[[BySeries, BySeries, BySeries], BySeries], rows: int, edges: bool, uncertain: bool
) -> list[np.ndarray]:
    """Copies of every series, with the gaps and censored values of each taken from a row of what `compute` gives."""
    wanted, spans, designs, rooms, lacking = {}, {}, {}, {}, {}
    for member, lags in laws.lags().items():
        levels = laws.levels(member)
        span = spans[member] = slice(*((0, len(levels)) if edges else extent(levels)))
        rooms |= {member: laws.rooms[member][span]} if member in laws.rooms else {}
        if np.isnan(levels[span]).any() or member in rooms:
            wanted[member] = run_in(levels[span], lags)
        if laws.data.terms:
            design = laws.design(member)[span]
            designs |= {member: design} if uncertain else {}
            if len(absent := np.flatnonzero(~np.isfinite(design).all(1))):
                lacking[member] = design[absent][:1], laws.data.container.labels(member, len(levels))[span][absent]
    check_covariates(laws, lacking, "fill")
    filled = [np.tile(laws.data.exact(series), (rows, 1)) for series in range(len(laws.data))]
    for member, result in compute(wanted, designs, rooms).items():
        values, offset = filled[member][:, spans[member]], laws.offset(member)[spans[member]]
        np.copyto(values, laws.transform.undo(result[:, -len(offset) :] + offset), where=np.isnan(values))
        if member in laws.data.bounds:
            # The way back from the levels rounds.
            lower, upper = laws.data.bounds[member][spans[member]].T
            np.clip(values, lower, upper, out=values, where=lower < upper)
    return filled


def summary(laws: GapLaws, levels: Sequence[float], edges: bool, uncertain: bool = False) -> list[np.ndarray]:
    """The mean in the first row, and the quantiles in the others."""
    return _fill(
        laws,
        lambda series, designs, rooms: laws.summarise(series, levels, uncertain, designs=designs, rooms=rooms),
        1 + len(levels),
        edges,
        uncertain,
    )


def sample(laws: GapLaws, draws: int, edges: bool, uncertain: bool, seed: int | None) -> list[np.ndarray]:
    return _fill(
        laws, lambda series, *tables: laws.draw(series, draws, uncertain, seed, *tables), draws, edges, uncertain
    )


def longest_gaps(data: Data, max_gap: Any) -> list[float]:
    """`max_gap` in the rows of each series."""
    if not isinstance(span := np.inf if max_gap is None else read_span(max_gap), str):
        if not span >= 0:
            raise ValueError(f"max_gap is a number of steps, or a duration such as '3h', and not {max_gap!r}")
        return [span] * len(data)
    rows = [rows_of(span, own.index, "max_gap") + 1e-9 for own in data.container.items or [data.container]]
    return rows if data.container.items else rows * len(data)


def leave_gaps(data: Data, filled: list[np.ndarray], max_gap: Any, edges: bool = True) -> list[np.ndarray]:
    """Empty again, in place, the gaps that are too long, and unless `edges` those at the ends."""
    for series, longest in enumerate(longest_gaps(data, max_gap)) if max_gap is not None or not edges else ():
        missing = np.isnan(data.dense(series))
        before = np.cumsum(~missing)
        unwanted = (np.bincount(before, missing)[before] > longest) | (not edges and np.isin(before, [0, *before[-1:]]))
        filled[series][..., missing & unwanted] = np.nan
    return filled


def check_statistic(statistic: str) -> list[float]:
    """The quantile that it is, if any."""
    if statistic not in ("mean", "median"):
        raise ValueError(f"statistic must be 'mean' or 'median', not {statistic!r}")
    return [0.5] * (statistic == "median")


def impute(laws: GapLaws, statistic: str, edges: bool, max_gap: Any = None) -> list[np.ndarray]:
    longest_gaps(laws.data, max_gap)
    filled = leave_gaps(laws.data, [rows[-1] for rows in summary(laws, check_statistic(statistic), edges)], max_gap)
    # Beyond a limit, the values say nothing of what range or sign is likely.
    whole = [series for series in laws.orders() if series not in laws.data.bounds]
    for series in whole if statistic == "median" else ():
        _keep_sign(laws.data.dense(series), filled[series])
    strays = [(series, fill) for series in whole if (fill := _stray(laws.data.dense(series), filled[series]))]
    if strays:
        (series, fill), others = strays[0], f" (so do fills of {len(strays) - 1:,} more)" * (len(strays) > 1)
        values = laws.data.values[series]
        advice = "With heavy tails the median (statistic='median', or --statistic median) is a safer fill. "
        warnings.warn(
            f"A fill of {fill:.4g} in {laws.data.container.describe(series)} lies well outside its values, which run "
            f"from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}{others}. {advice * (statistic == 'mean')}"
            "A log transform keeps the fills of positive data positive.",
            FitWarning,
            stacklevel=3,
        )
    return filled


def _keep_sign(values: np.ndarray, filled: np.ndarray) -> None:
    """A fill between observed values, with a sign that none of them has, becomes the one that is nearest to zero."""
    inside, low, high = filled[slice(*extent(values))], np.nanmin(values), np.nanmax(values)
    inside[(inside < 0) & (low >= 0)] = low
    inside[(inside > 0) & (high <= 0)] = high


def _stray(values: np.ndarray, filled: np.ndarray) -> float | None:
    """The fill that is furthest beyond the data, if by a quarter of its range or with a sign that it never has."""
    inside = filled[slice(*extent(values))]
    inside = inside[~np.isnan(inside)]
    low, high = np.nanmin(values), np.nanmax(values)
    least, most = low - (high - low) / 4, high + (high - low) / 4
    beyond = np.maximum((max(least, 0) if low >= 0 else least) - inside, inside - (min(most, 0) if high <= 0 else most))
    return float(inside[beyond.argmax()]) if beyond.max() > 0 else None


def completed(laws: GapLaws, drawn: bool) -> list[np.ndarray]:
    """The fitted series, with each censored value at a draw or else at its mean. The gaps stay."""
    fitted = laws.assessment.record.fitted
    values = [fitted.exact(series) for series in range(len(fitted))]
    series, rooms, restore = observed_spans(laws)
    wanted = {member: series[member] for member in rooms}
    found = laws.draw(wanted, 1, False, None, {}, rooms) if drawn else laws.summarise(wanted, (), False, rooms=rooms)
    for member, rows in enumerate(restore(found, 1)):
        if member in found:
            values[member] = np.where(np.isnan(fitted.dense(member)), np.nan, rows[0] + laws.offset(member))
    return values


def observed_spans(
    laws: GapLaws,
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray], Callable[..., list[np.ndarray]]]:
    """The fitted series and their rooms without the outer gaps, and a function that puts results back in place."""
    levels = {member: laws.levels(member) for member in laws.orders()}
    spans = {member: slice(*extent(values)) for member, values in levels.items()}

    def restore(results: BySeries, *shape: int, blank: Any = np.nan) -> list[np.ndarray]:
        whole = [np.full((*shape, len(laws.data.dense(series))), blank) for series in range(len(laws.data))]
        for member, values in results.items():
            whole[member][..., spans[member]] = values
        return whole

    rooms = {member: room[spans[member]] for member, room in laws.rooms.items() if member in spans}
    return {member: values[spans[member]] for member, values in levels.items()}, rooms, restore


def responsibilities(laws: GapLaws) -> list[np.ndarray]:
    (series, rooms, restore), components = observed_spans(laws), laws.assessment.record.widest.components
    shares = laws.responsibilities(series, rooms).items()
    return restore(
        {member: np.vstack([own, *[0 * own[0]] * (components - len(own))]) for member, own in shares}, components
    )
