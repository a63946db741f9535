"""What the search chose, in plain words and as a table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxar._auto.blend import Blend
from jaxar._auto.classes import GapClass, classes_of
from jaxar._auto.joint import Joint
from jaxar._auto.kinds import KINDS, RESHAPED
from jaxar._auto.record import AutoRecord
from jaxar._auto.reuse import places_in
from jaxar._auto.search import LEAST_VALUES
from jaxar._auto.setting import Setting
from jaxar._auto.trials import LINE, Candidate
from jaxar._data.gaps import runs_of
from jaxar._data.limits import note
from jaxar._models.terms import spelled

_SHOWN, _CHANCE = 3, 0.001
_CLASSES = ("Short gaps", "Outages", "Long gaps", "Edges")
_RIVALS = {"line": "straight lines", "trend": "its trend", "models": "the models"}
_COLUMNS = [
    "filled",
    "transform",
    "lags",
    "family",
    "trend",
    "seasons",
    "neighbours",
    "hidden",
    "error",
    "linear_error",
]
_LATER = ["joint_gain", "kind", "expected_error"]


def _runs(lags: tuple[int, ...]) -> str:
    runs = np.split(np.array(lags), np.flatnonzero(np.diff(lags) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def _described(candidate: Candidate) -> str:
    if candidate == LINE:
        return "straight lines"
    values = {None: "the values", "sqrt": "their square roots", "log": "their logarithms"}[candidate.transform]
    return f"lags {_runs(candidate.lags)} of {values}, with {'t' if candidate.heavy else 'Gaussian'} innovations"


def _terms(blend: Blend, setting: Setting) -> tuple[bool, list[str]]:
    """Whether there is a trend, and the seasons, as far as the ridges have left more of them than chance would."""
    count = np.count_nonzero(~np.isnan((setting.learned or setting).values))
    sizes = np.max([np.square(model.gamma[0]) * count / (2 * model.sigma2[0]) for _, _, model in blend.members], 0)
    each = (pair for candidate, _, model in blend.members for pair in zip(candidate.lags, model.phi[0], strict=True))
    lags, seasons = {lag for lag, phi in each if count * phi**2 > special.chdtri(1, _CHANCE)}, []
    for season in setting.seasons:
        waves = zip(setting.waves, sizes[2:], strict=False)
        own = [(wave.harmonic, size) for wave, size in waves if wave.period == season.period]
        harmonics = len({harmonic for harmonic, size in own if size > 1})
        if harmonics and sum(size for _, size in own) > special.chdtri(len(own), _CHANCE):
            seasons.append(f"{spelled(season.period)} ({harmonics} harmonic{'s' * (harmonics != 1)})")
        elif any(abs(lag - season.rows) <= 1 and lag > 1 for lag in lags):
            seasons.append(f"{spelled(season.period)} (by its lags)")
    return bool(sizes[1] > 1), seasons


def _joint(record: AutoRecord, series: int) -> Joint | None:
    """The series' part in a group, if it has gaps for that to fill."""
    return joint if (joint := record.joints.get(series)) and len(joint.fill) else None


def _shown(record: AutoRecord) -> Sequence[int]:
    return range(len(record.data)) if record.chosen is None else [record.chosen]


def _row(record: AutoRecord, series: int) -> dict[str, Any]:
    blend, joint = record.blends[series], _joint(record, series)
    first, (trend, seasons) = blend.members[0].candidate, _terms(blend, record.setting(series))
    family = "line" if first == LINE else "t" if first.heavy else "gaussian"
    mix = record.mixes.get(series)
    others = len({*(places_in(record, joint.group) if joint else ()), *(mix.neighbours if mix else ())} - {series})
    gaps = np.count_nonzero(np.isnan(record.data.exact(series)))
    cells = gaps, first.transform or "none", _runs(first.lags), family, trend, ", ".join(seasons), others, *blend.score
    gain, counts = 1 - joint.score.error / joint.score.plain_error if joint else 0.0, _lengths(record, series)
    errors = [mix.verdicts[name].error if mix and name in mix.verdicts else np.nan for name in counts]
    expected = np.average(errors, weights=[lengths.sum() for lengths in counts.values()]) if counts else np.nan
    return dict(zip([*_COLUMNS, *_LATER], (*cells, gain, record.kind(series), expected), strict=True))


def _lengths(record: AutoRecord, series: int) -> dict[GapClass, np.ndarray]:
    """The lengths of a series' gaps, by their class."""
    setting = record.setting(series)
    classes = classes_of(np.isnan(setting.values[setting.lead :]))
    return {name: runs_of(classes == name)[1] for name in GapClass if (classes == name).any()}


def _named(record: AutoRecord, series: Sequence[int]) -> str:
    names = [repr(str(record.data.container.name(one))) for one in series]
    return ", ".join(names[:_SHOWN]) + f" and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)


def _expected(record: AutoRecord, series: int) -> Iterator[str]:
    """For each class of gap that the series has, the error to expect and what fills it."""
    mix = record.mixes.get(series)
    for name, lengths in _lengths(record, series).items():
        line = f"{_CLASSES[name]} ({len(lengths):,}, of up to {lengths.max():,} row{'s' * int(lengths.max() > 1)}): "
        if not mix or not (verdict := mix.verdicts.get(name)):
            yield line + "too few values could be hidden to test such gaps."
            continue
        if lengths.max() > 1.5 * verdict.longest and name != GapClass.SHORT:
            line += f"longer than any that it could test. In gaps of up to {verdict.longest:,} the mean error is"
        else:
            line += "expect a mean error of"
        parts, others = Counter(), f"regressions on {_named(record, mix.neighbours)}"
        for rival, share in verdict.shares.items():
            parts[others if "neighbours" in rival else _RIVALS.get(rival, "its usual values")] += share  # pyright: ignore[reportArgumentType]
        made = ", ".join(f"{share:.0%} {part}" for part, share in parts.most_common())
        yield f"{line} {verdict.error:.4g}." + f" The fill is {made}." * ([*verdict.shares] != ["models"])


def frame(record: AutoRecord) -> pd.DataFrame:
    rows = [_row(record, series) if series in record.blends else {} for series in _shown(record)]
    return pd.DataFrame(rows, record.data.container.series_index()[list(_shown(record))], [*_COLUMNS, *_LATER])


def lines(record: AutoRecord, series: int) -> list[str]:
    container, values = record.data.container, record.data.values[series]
    name = container.describe(series)
    found = [
        f"{name[0].upper()}{name[1:]}: {np.count_nonzero(np.isnan(values)):,} of {len(values):,} values are missing."
    ]
    if fit := record.uncensored.get(series):
        described = _described(Candidate(fit.record.options.transform, fit.record.widest.lags, True))
        found.append(f"{note([record.data.bounds[series]])} They and the gaps beside them are filled from {described}.")
    if series not in record.blends:
        return found
    blend, setting, joint = record.blends[series], record.setting(series), _joint(record, series)
    if record.kinds:
        found.append(f"Kind: {KINDS[record.kind(series)]}.")
    if record.is_chain(series):
        return [*found, "The fill is the likeliest value under a Markov chain."]
    if not blend.score.hidden:
        flat = (
            np.count_nonzero(~np.isnan((setting.learned or setting).values)) >= LEAST_VALUES and blend.tail.scale == 0
        )
        found.append(f"It is {'constant' if flat else 'too short to judge a model on'}, so the fill is straight lines.")
    elif blend.is_line:
        found.append("No model of it alone beats straight lines, so they are its fill.")
    else:
        trend, seasons = _terms(blend, setting)
        found.append(f"Seasons: {', '.join(seasons) or 'none'}. Trend: {'linear' if trend else 'none'}.")
        found += [
            "The fill averages:",
            *(f"  {member.share:4.0%}  {_described(member.candidate)}" for member in blend.members),
        ]
    if limits := [
        f"{side} {bound:g}"
        for side, bound in zip(("at least", "at most"), setting.bounds, strict=True)
        if np.isfinite(bound) and record.kind(series) not in RESHAPED
    ]:
        found.append(f"Fills are {' and '.join(limits)}.")
    if (score := blend.score).hidden:
        found.append(
            f"Mean error on {score.hidden:,} values that it hid from itself: {score.error:.4g}, "
            f"against {score.plain_error:.4g} for linear interpolation."
        )
    if joint:
        named = _named(record, [other for other in places_in(record, joint.group) if other != series])
        hidden, error, alone = joint.score
        gain = f" On {hidden:,} other hidden values it takes the error from {alone:.4g} to {error:.4g}."
        found.append(f"A vector model with {named} has {joint.share:.0%} of the fill.{gain * bool(hidden)}")
    return [*found, *_expected(record, series)] if record.kinds and blend.score.hidden else found


def text(record: AutoRecord) -> str:
    count = len(_shown(record))
    parts = ["\n".join(lines(record, series)) for series in _shown(record)[:_SHOWN]]
    if count > _SHOWN:
        scores = [blend.score for blend in record.blends.values() if blend.score.plain_error > 0]
        ratio = np.median([score.error / score.plain_error for score in scores] or [np.nan])
        plain = sum(blend.is_line for blend in record.blends.values())
        parts.append(
            f"Of all {count:,} series, {plain:,} have no model of their own but straight lines, and "
            f"{sum(len(joint.fill) > 0 for joint in record.joints.values()):,} lean on others. "
            f"Alone, the median one has {ratio:.2f} times the error of linear interpolation."
        )
    return "\n\n".join(
        parts + ["The models and their errors come from the data that they were learned on."] * bool(record.basis)
    )
