"""What calls for care in a fill."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from jaxar._auto.kinds import RESHAPED
from jaxar._auto.periods import Series
from jaxar._auto.record import AutoRecord, covariates_in
from jaxar._auto.spikes import without_spikes
from jaxar._data.data import Data
from jaxar._data.gaps import runs_of
from jaxar._data.long import Long
from jaxar._models.terms import spelled

_LEAST_STUCK, _LEAST_CYCLES = 10, 4


def _spike(record: AutoRecord, series: int) -> str | None:
    values, spikes = record.data.values[series], record.readings[series].spikes
    if record.kind(series) in RESHAPED:
        spikes = np.flatnonzero(np.isnan(without_spikes(values)) & ~np.isnan(values))
    for value in values[spikes[:1]]:
        return (
            f"Values far beyond all the rest, such as {value:g}, stay in {{}}, but the fills do not lean on them. "
            "If they mark gaps, make them NaN, or name them with --na."
        )
    return None


def _spike_in_covariate(record: AutoRecord, series: int) -> str | None:
    if not (terms := record.data.terms):
        return None
    for row, column in np.argwhere(np.isnan(covariates_in(record.data, series)) & np.isfinite(terms.exog[series]))[:1]:
        return (
            f"The covariate {terms.covariates[column]!r} of {{}} has values far beyond all the rest, such as "
            f"{terms.exog[series][row, column]:g}. They are taken for gaps."
        )
    return None


def _readings(record: AutoRecord, series: int) -> Series:
    values = record.data.exact(series).copy()
    values[record.readings[series].spikes] = np.nan
    return values[np.isfinite(values)]


def _stuck(record: AutoRecord, series: int) -> str | None:
    """A run of one value that is far too long for how seldom the series repeats itself, and is not at a bound."""
    known = _readings(record, series)
    repeats = (np.diff(known) == 0)[free := ~np.isin(known[1:], [0, *record.readings[series].bounds])]
    starts, lengths = runs_of(repeats)
    if record.kind(series) in ("cumulative", "category") or (longest := lengths.max(initial=0)) < _LEAST_STUCK - 1:
        return None
    share = (repeats.sum() - longest + 1) / (len(repeats) - longest + 2)
    if (
        share > 0.5
        or len(repeats) * share**longest > 1e-6
        or longest < 3 * np.quantile(np.r_[lengths, 0], 0.9, method="lower")
    ):
        return None
    value = known[1:][free][starts[lengths.argmax()]]
    return f"The value {value:g} comes {longest + 1:,} times in a row in {{}}. If the sensor was stuck, make those NaN."


def _unseen_phase(record: AutoRecord, series: int) -> str | None:
    missing = np.isnan(record.data.values[series])
    setting = record.setting(series) if missing.any() else None
    for season in setting.seasons if setting and not record.basis else ():
        phases = setting.phases_of(season)  # pyright: ignore[reportOptionalMemberAccess]
        counts, seen = np.bincount(phases), np.bincount(phases, ~missing)
        share = 1 - seen.sum() / counts[seen > 0].sum()
        if unseen := np.count_nonzero((seen == 0) & (counts >= _LEAST_CYCLES) & (len(counts) * share**counts < 0.01)):
            return (
                f"{unseen:,} of the {len(counts):,} rows of the season {spelled(season.period)} are never observed in "
                "{}, so nothing shows what belongs there. Give bounds, or leave those gaps with max_gap."
            )
    return None


def _angle(record: AutoRecord, series: int) -> str | None:
    known = _readings(record, series)
    if record.kinds[series].given or not len(known) or not 330 < np.ptp(known) <= 360 or not -180 <= known.min() < 30:
        return None
    steps = np.abs(np.diff(known))
    wraps = np.sum(steps > 315) > 2 + np.sum((steps > 180) & (steps <= 225)) and len(np.unique(known)) >= 8
    return (
        "The values of {} wrap at 360 as angles do. If they are, pass kind='angle', or --kind angle." if wraps else None
    )


def _reset(record: AutoRecord, series: int) -> str | None:
    if record.kind(series) != "cumulative":
        return None
    known = without_spikes(record.data.values[series])
    falls = np.count_nonzero(np.diff(known[~np.isnan(known)]) < 0)
    return f"The total in {{}} falls at {falls:,} of its readings, which are taken for resets." if falls else None


def _unfilled(data: Data, numbered: list[int]) -> list[Hashable]:
    """The names of a table's columns that have gaps, and no numbers to fill them from."""
    container = data.container
    if isinstance(long := container.outer, Long):
        others = ((name, column) for name, column in long.flat.items() if name not in long.values)
        return [name for name, column in others if column.dtype.kind not in "fiu" and column.hasnans]
    gappy = {series for series, cells in container.texts.items() if any(cell is None for cell in cells)}
    return [container.name(series) for series in sorted(gappy - set(numbered))]


def cautions(record: AutoRecord) -> Iterator[str]:
    data = record.data
    numbered = [series for series in range(len(data)) if np.isfinite(record.values(series)).any()]
    unknown = [series for series in numbered if record.basis and series not in record.blends]
    numbered = list(record.blends) if record.basis else numbered

    def named(series: Sequence[int]) -> str:
        return data.container.describe(series[0]) + f" and {len(series) - 1:,} more" * (len(series) > 1)

    yield from data.notes if data.inserted else ()
    if unfitted := sorted(data.bounds.keys() - record.uncensored.keys()):
        yield f"No model could be fitted to the censored values of {named(unfitted)}, so they are not filled."
    if empty := sorted(set(range(len(data))) - {*numbered, *data.container.texts, *unfitted, *unknown}):
        yield f"There is no number in {named(empty)}, so the gaps stay."
    if unknown:
        yield f"No model was learned for {named(unknown)}, so the gaps stay."
    leaned = record.basis.record.joints if record.basis and len(data) > 1 else {}
    alone = (
        record.blends.keys() - record.joints.keys() - {series for series, mix in record.mixes.items() if mix.neighbours}
    )
    if parted := [series for series in alone if record.source(series)[1] in leaned]:
        yield f"No neighbour has the same rows as {named(sorted(parted))}, so the fills there lean on none."
    if left := _unfilled(data, numbered):
        yield f"The gaps stay in {', '.join(map(repr, left))}: only measurements in plain numbers are filled."
    if mixed := [series for series in numbered if series in data.faults]:
        yield f"The models take the text among the numbers of {named(mixed)} for gaps ({data.faults[mixed[0]][1]})."
    # A fill from a release that knew no kinds was never checked for the others.
    for check in (_spike, *(_spike_in_covariate, _stuck, _unseen_phase, _angle, _reset) * bool(record.kinds)):
        if found := {series: text for series in record.blends if (text := check(record, series))}:
            yield next(iter(found.values())).replace("{}", named(list(found)), 1)
