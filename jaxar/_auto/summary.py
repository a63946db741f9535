"""What the search chose, in plain words and as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxar._auto.blend import Blend
from jaxar._auto.joint import Joint
from jaxar._auto.record import AutoRecord
from jaxar._auto.reuse import places_in
from jaxar._auto.search import LEAST_VALUES
from jaxar._auto.setting import Setting
from jaxar._auto.trials import LINE, Candidate
from jaxar._data.limits import note
from jaxar._models.terms import spelled

_SHOWN = 3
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


def _runs(lags: tuple[int, ...]) -> str:
    runs = np.split(np.array(lags), np.flatnonzero(np.diff(lags) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def _described(candidate: Candidate) -> str:
    if candidate == LINE:
        return "straight lines"
    values = {None: "the values", "sqrt": "their square roots", "log": "their logarithms"}[candidate.transform]
    return f"lags {_runs(candidate.lags)} of {values}, with {'t' if candidate.heavy else 'Gaussian'} innovations"


def _terms(blend: Blend, setting: Setting) -> tuple[bool, list[str]]:
    """Whether there is a trend, and the seasons, as far as the ridges have left a standard error of them."""
    count = np.count_nonzero(~np.isnan((setting.learned or setting).values))
    used = np.any(
        [(np.square(member.model.gamma[0]) * count > 2 * member.model.sigma2[0]) for member in blend.members], 0
    )
    lags, seasons = {lag for member in blend.members for lag in member.candidate.lags}, []
    for season in setting.seasons:
        waves = zip(setting.waves, used[2:], strict=False)
        harmonics = len({wave.harmonic for wave, is_used in waves if is_used and wave.period == season.period})
        if harmonics or (round(season.rows) in lags and not blend.is_line):
            seasons.append(f"{spelled(season.period)} ({harmonics} harmonic{'s' * (harmonics != 1)})")
    return bool(used[1]), seasons


def _joint(record: AutoRecord, series: int) -> Joint | None:
    """The series' part in a group, if it has gaps for that to fill."""
    return joint if (joint := record.joints.get(series)) and len(joint.fill) else None


def _shown(record: AutoRecord) -> Sequence[int]:
    return range(len(record.data)) if record.chosen is None else [record.chosen]


def _row(record: AutoRecord, series: int) -> dict[str, Any]:
    blend, joint = record.blends[series], _joint(record, series)
    first, (trend, seasons) = blend.members[0].candidate, _terms(blend, record.setting(series))
    family = "line" if first == LINE else "t" if first.heavy else "gaussian"
    others = len(places_in(record, joint.group)) - 1 if joint else 0
    gaps = np.count_nonzero(np.isnan(record.data.exact(series)))
    cells = gaps, first.transform or "none", _runs(first.lags), family, trend, ", ".join(seasons), others, *blend.score
    return dict(zip(_COLUMNS, cells, strict=True)) | {
        "joint_gain": 1 - joint.score.error / joint.score.plain_error if joint else 0.0
    }


def frame(record: AutoRecord) -> pd.DataFrame:
    rows = [_row(record, series) if series in record.blends else {} for series in _shown(record)]
    return pd.DataFrame(rows, record.data.container.series_index()[list(_shown(record))], [*_COLUMNS, "joint_gain"])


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
        if np.isfinite(bound)
    ]:
        found.append(f"Fills are {' and '.join(limits)}.")
    if (score := blend.score).hidden:
        found.append(
            f"Mean error on {score.hidden:,} values that it hid from itself: {score.error:.4g}, "
            f"against {score.plain_error:.4g} for linear interpolation."
        )
    if joint:
        others = [repr(str(container.name(other))) for other in places_in(record, joint.group) if other != series]
        named = ", ".join(others[:_SHOWN]) + f" and {len(others) - _SHOWN} more" * (len(others) > _SHOWN)
        hidden, error, alone = joint.score
        gain = f" On {hidden:,} other hidden values it takes the error from {alone:.4g} to {error:.4g}."
        found.append(f"A vector model with {named} has {joint.share:.0%} of the fill.{gain * bool(hidden)}")
    return found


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
