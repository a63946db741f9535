"""A few rows added to a record, at the cost of the last rows alone. The earlier gaps keep their fills and margins."""

from dataclasses import replace

import numpy as np

from jaxar._auto import reuse
from jaxar._auto.fields import centre_of
from jaxar._auto.margins import Margins
from jaxar._auto.record import AutoRecord
from jaxar._auto.rehearsal import untried_mixes
from jaxar._data.containers import Container
from jaxar._data.data import Data
from jaxar._data.gaps import runs_of

# The new gaps are filled from at least this many rows before them, and three of the longest lag.
_CONTEXT = 300
# New gaps of up to this many rows are left to the models and their own margins. So are those of a tenth more rows.
_LONGEST, _MOST_NEW = 48, 0.1


def extended(old: AutoRecord, data: Data, starts: np.ndarray) -> AutoRecord | None:
    """The record of `data`, which is the old with later rows, or None if those need a rehearsal of their own."""
    grown = [len(new) - len(known) for new, known in zip(data.values, old.data.values, strict=True)]
    if data.bounds or not old.kinds or max(grown) > max(_LONGEST, _MOST_NEW * max(map(len, old.data.values))):
        return None
    span = max(member.candidate.lags[-1] for blend in old.blends.values() for member in blend.members)
    rows, every = max(grown) + _LONGEST + max(_CONTEXT, 3 * span), np.arange(len(data))
    skipped = np.array([max(len(values) - rows, 0) for values in data.values])
    recent = reuse.carried(old, _from_rows(data, skipped), every, starts + skipped)
    new = replace(recent, data=data, basis=recent.basis and recent.basis._replace(starts=starts))
    new = replace(new, readings={}, blends={}, joints={}, kinds={}, mixes={})
    before = {series: old.setting(series) for series in old.blends}
    cuts = {series: np.flatnonzero(~np.isnan(one.values)).max(initial=-1) + 1 for series, one in before.items()}
    if recent.blends.keys() != cuts.keys() or any(
        one.lead or recent.readings[key].before.size for key, one in before.items()
    ):
        return None
    gaps = {
        series: np.isnan(recent.setting(series).values[max(cut - skipped[series], 0) :]) for series, cut in cuts.items()
    }
    if any(
        runs_of(missing)[1].max(initial=0) > _LONGEST * (not recent.has_zeros(key)) for key, missing in gaps.items()
    ):
        return None
    recent.mixes.update(list(untried_mixes(recent, [series for series, missing in gaps.items() if missing.any()])))
    joined = (_join(new, old, recent, series, int(cut), int(skipped[series])) for series, cut in cuts.items())
    return new if all(joined) else None


def _from_rows(data: Data, skipped: np.ndarray) -> Data:
    """The data without so many first rows of each series, and with no more of its container than its labels."""

    def cut(form: Container, first: int) -> Container:
        index = None if form.index is None else form.index[first:]
        return replace(form, index=index, rows=None, texts={}, whole={})

    def tails(arrays: list[np.ndarray]) -> list[np.ndarray]:
        return [rows[first:] for rows, first in zip(arrays, skipped, strict=True)]

    container = replace(cut(data.container, skipped[0]), items=tuple(map(cut, data.container.items, skipped)))
    return Data(tails(data.values), container, terms=data.terms and replace(data.terms, exog=tails(data.terms.exog)))


def _join(new: AutoRecord, old: AutoRecord, recent: AutoRecord, series: int, cut: int, skipped: int) -> bool:
    """Give the new record a series' old rows up to `cut` and then its recent ones, if those fit together."""
    early, late, first = old.readings[series], recent.readings[series], cut - skipped
    spikes = np.r_[early.spikes[early.spikes < cut], late.spikes[late.spikes >= first] + skipped]
    bounds = min(early.bounds[0], late.bounds[0]), max(early.bounds[1], late.bounds[1])
    new.readings[series] = late._replace(spikes=spikes, bounds=bounds)
    kind = min(old.kind(series), recent.kind(series), key=lambda name: name != "real")
    new.kinds[series] = recent.kinds[series]._replace(kind=kind, limits=reuse.limits_of(old, series, new.data, series))
    was, now, whole = (np.isnan(record.setting(series).values) for record in (old, recent, new))
    if first < 1 or (
        series in old.joints and not reuse.on_same_rows(new.data, reuse.places_in(new, old.joints[series].group))
    ):
        return False
    if not np.array_equal(whole, np.r_[was[:cut], now[first:]]):
        return False
    earlier, later = centre_of(old, series), centre_of(recent, series)
    # An angle may have been unwound by other turns.
    fill = np.r_[earlier[:cut], later[first:] + (earlier[cut - 1] - later[first - 1]) * (kind == "angle")][whole]
    new.blends[series] = replace(old.blends[series], fill=fill)
    if joint := old.joints.get(series):
        new.joints[series] = joint._replace(fill=fill)
    counts = was[:cut].sum(), now[first:].sum()
    cells = slice(counts[0]), slice(now.sum() - counts[1], None)
    mixes = [
        (record.mixes.get(series), kept)
        for record, kept, count in zip((old, recent), cells, counts, strict=True)
        if count
    ]
    parts = [(mix.margins, kept) for mix, kept in mixes if mix and mix.margins]
    if parts and (mix := mixes[0][0]):
        new.mixes[series] = mix._replace(fill=fill, margins=_end_to_end(parts))
    return len(parts) == len(mixes)


def _end_to_end(parts: list[tuple[Margins, slice]]) -> Margins:
    """The margins of these cells of each. Groups that have the same law become one."""
    laws = np.vstack([np.c_[part.shapes, part.lasting, part.common] for part, _ in parts])
    firsts = np.cumsum([0, *(len(part.shapes) for part, _ in parts)])
    distinct, numbers = np.unique(laws, axis=0, return_inverse=True)
    groups = np.concatenate([part.groups[kept] + first for (part, kept), first in zip(parts, firsts, strict=False)])
    widths = np.hstack([part.widths[:, kept] for part, kept in parts])
    leaving = np.concatenate([part.leaving[kept] for part, kept in parts])
    return Margins(widths, numbers.ravel()[groups], distinct[:, :-2], distinct[:, -2], distinct[:, -1], leaving)
