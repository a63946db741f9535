"""A fill's report: one page of HTML with no script, which fetches nothing. Names appear only as escaped text."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jaxar._auto.audit import RIVALS
from jaxar._auto.facts import Facts, SeriesFacts
from jaxar._data.gaps import runs_of
from jaxar._models.checks import tails
from jaxar._plots import canvas
from jaxar._plots.series import draw_gap
from jaxar._results.posterior import Posterior
from jaxar._version import __version__

_MOST_SERIES, _CLOSE_UPS, _BINS, _OPEN = 200, 6, 600, 3
_PERIODS = {"D": "day", "MS": "month", "YS": "year"}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff }
body { max-width: 66em; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd } summary { cursor: pointer; font-weight: 600 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums } .wide { overflow-x: auto; margin: .5em 0 1em }
th, td { padding: .1em .55em; text-align: right; white-space: nowrap } thead th { border-bottom: 1px solid #888 }
th:first-child, td:first-child { text-align: left; max-width: 16em; overflow: hidden; text-overflow: ellipsis }
.map, .map td:nth-child(2) { width: 100% } .map svg { display: block; width: 100%; height: 1.1em; background: #eee }
.gaps { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26em, 100%), 1fr)); gap: 1em }
figure { margin: 0 } img { width: 100% } .lines { white-space: pre-wrap; margin: .3em 0 1em 1em }
.warnings { border-left: 4px solid #D55E00; padding-left: 2em } p, li, summary, figcaption { overflow-wrap: anywhere }
"""


class _Markup(str):
    """Text that is HTML already."""


def _tag(name: str, /, *children: Any, **attributes: Any) -> _Markup:
    """An element, in which all that is not itself markup is escaped."""
    pairs = "".join(f' {key.rstrip("_")}="{escape(str(value))}"' for key, value in attributes.items())
    inner = "".join(child if isinstance(child, _Markup) else escape(_spelled(child)) for child in children)
    return _Markup(f"<{name}{pairs}>" + f"{inner}</{name}>" * (name not in ("img", "meta")))


def _spelled(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    if isinstance(value, pd.Timestamp) and value.tz is None:
        return str(value).removesuffix(" 00:00:00")
    return f"{value:,}" if isinstance(value, int) else str(value)


def _table(head: Iterable[str], rows: Iterable[Iterable[Any]], **attributes: Any) -> _Markup:
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    top = _tag("thead", _tag("tr", *(_tag("th", name) for name in head)))
    return _tag("div", _tag("table", top, _tag("tbody", *body), **attributes), class_="wide")


def _share(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.0%}"


def _name(name: Any) -> str:
    return "the series" if name is None else str(name)


def _folded(series: Sequence[SeriesFacts], parts: Iterable[_Markup]) -> Iterator[_Markup]:
    for one, part in zip(series, parts, strict=True):
        yield _tag("details", _tag("summary", _name(one.name)), part, **{"open": ""} if len(series) <= _OPEN else {})


def _map(posterior: Posterior, series: Sequence[SeriesFacts]) -> _Markup:
    def strip(one: SeriesFacts) -> _Markup:
        missing = np.isnan(posterior.data.values[one.place]) & bool(one.missing)
        bins = np.arange(one.rows) * min(_BINS, one.rows) // max(one.rows, 1)
        shades = np.ceil(4 * np.bincount(bins, missing) / np.bincount(bins))
        bars = (
            _tag("rect", x=start, width=length, height=1, fill=canvas.FILLED, opacity=shade / 4)
            for shade in range(1, 5)
            for start, length in zip(*runs_of(shades == shade), strict=True)
        )
        return _tag("svg", *bars, viewBox=f"0 0 {len(shades)} 1", preserveAspectRatio="none")

    spans = {(one.first, one.last) for one in series}
    rows = ([_name(one.name), strip(one), _share(one.missing / max(one.rows, 1))] for one in series)
    span = "{} to {}".format(*map(_spelled, spans.pop())) if len(spans) == 1 else "each from its first row to its last"
    return _table(["series", span, "missing"], rows, class_="map")


def _close_ups(posterior: Posterior, level: float, max_gap: Any) -> Iterator[_Markup]:
    data, gaps = posterior.data, []
    for series in posterior.lags():
        gaps += [
            (int(length), series, int(start))
            for start, length in zip(*runs_of(np.isnan(data.values[series])), strict=True)
        ]
    gaps = sorted(gaps, key=lambda gap: -gap[0])[:_CLOSE_UPS]
    filled = posterior.only({series for _, series, _ in gaps}).summary(tails(level), True, max_gap) if gaps else []
    for length, series, start in gaps:
        (ax,), picture, margin = canvas.panels(None, 1, 1, (5.5, 2.4)), io.BytesIO(), max(length, 30)
        draw_gap(ax, data, series, filled[series], level, slice(max(start - margin, 0), start + length + margin))
        canvas.finish([ax], None, 1, 1).savefig(picture, format="png", dpi=150, metadata={"Software": None})
        first = _spelled(data.container.labels(series, start + 1)[start])
        caption = f"{_name(data.container.name(series))}: {length:,} row{'s' * (length > 1)} from {first}"
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        yield _tag("figure", _tag("figcaption", caption), _tag("img", src=source, alt=caption))


def _assessment(facts: Facts) -> Iterator[_Markup]:
    table: Any = facts.assessment[
        facts.assessment.series.map(str).isin([str(one.name) for one in facts.series[:_MOST_SERIES]])
    ]
    rivals = [name for name in RIVALS if table[name].notna().any()]
    yield _tag(
        "p",
        "Values were hidden in the shape of the real gaps, and filled by models that had not seen them. The error is "
        f"the mean distance from the truth, and the coverage is the share that the {facts.level:.0%} interval held. "
        "The last columns are the errors of simple methods: a straight line, the last value, the same time a season "
        "earlier, the trend and seasons, and a regression on the neighbours. The least error in each row is bold. "
        "A row with no hidden values has gaps that could not be tested.",
    )

    def cells(row: dict[str, Any]) -> list:
        least = np.fmin.reduce([row[name] for name in ("error", *rivals)])
        errors = [_tag("b", row[name]) if row[name] == least else row[name] for name in ("error", *rivals)]
        return [_name(row["series"]), row["length"], row["missing"], row["hidden"], _share(row["coverage"]), *errors]

    head, rows = ["series", "gap's rows", "missing", "hidden", "coverage", "error", *rivals], table.to_dict("records")
    whole = _table(head, map(cells, rows))
    if len(facts.series) > _OPEN and len(tried := facts.assessment[facts.assessment.error > 0]):
        yield _tag("p", "Over all the series, the errors are medians, in units of jaxar's own.")
        yield _table(head, map(cells, _pooled(tried)))
        whole = _tag("details", _tag("summary", "Each series"), whole)
    yield whole


def _pooled(table: Any) -> Iterator[dict[str, Any]]:
    """A row of the assessment for each length of gap, over all the series."""
    for length, rows in sorted(table.groupby("length"), key=lambda pair: (pair[0] == "edge", len(pair[0]), pair[0])):
        ratios = rows[["error", *RIVALS]].div(rows.error, axis=0).median().to_dict()
        counts = {name: int(rows[name].sum()) for name in ("missing", "hidden")}
        covered = float(np.average(rows.coverage, weights=rows.hidden))
        yield {"series": f"{len(rows):,} series", "length": length, "coverage": covered} | counts | ratios


def _totals(facts: Facts, series: Sequence[SeriesFacts]) -> Iterator[_Markup]:
    summed = [one for one in series if one.totals is not None]
    period = _PERIODS.get(str(facts.period)) or f"period of {facts.period}" + " rows" * isinstance(facts.period, int)
    about = f"The sum over each {period}, with the gaps at their means, and its {facts.level:.0%} interval."
    yield _tag("p", about + " The first and the last may be incomplete." if summed else "These series do not add up.")
    frames = (one.totals for one in summed if one.totals is not None)
    rows = ([(*row[:-1], _share(row[-1])) for row in frame.itertuples()] for frame in frames)
    yield from _folded(summed, (_table(["from", "total", "lower", "upper", "filled"], own) for own in rows))


def page_of(posterior: Posterior, facts: Facts, max_gap: Any = None) -> str:
    series, count = facts.series[:_MOST_SERIES], len(facts.series)
    missing, rows = (sum(getattr(one, part) for one in facts.series) for part in ("missing", "rows"))
    title = f"The fills of {_name(series[0].name) if count == 1 else f'{count:,} series'}"
    read = f"Of {rows:,} values, {missing:,} ({missing / rows:.1%}) are missing, in {len(facts.gaps):,} gaps."
    read += f" Gaps of over {max_gap} are left empty." * (max_gap is not None)
    read += f" The tables show the first {_MOST_SERIES} series." * (count > _MOST_SERIES)
    notes = (
        _tag("ul", *(_tag("li", note) for note in facts.notes), class_="warnings")
        if facts.notes
        else _tag("p", "None.")
    )
    chosen = (_tag("p", "\n".join(one.summary), class_="lines") for one in series)
    band = f"The observed values are black. The fills are orange, within their {facts.level:.0%} intervals."
    sections = {
        "Warnings and notes": [notes],
        "Where the gaps are": [_tag("p", "The darker the orange, the more is missing."), _map(posterior, series)],
        "What was chosen": _folded(series, chosen),
        "The longest gaps": [
            _tag("p", band if missing else "There are none."),
            _tag("div", *_close_ups(posterior, facts.level, max_gap), class_="gaps"),
        ],
        "How good the fills are": _assessment(facts),
        "Totals": _totals(facts, series),
    }
    body = [part for heading, parts in sections.items() for part in (_tag("h2", heading), *parts)]
    head = (
        _tag("meta", charset="utf-8"),
        _tag("meta", name="viewport", content="width=device-width"),
        _tag("title", title),
    )
    body = _tag("body", _tag("h1", title), _tag("p", read), *body, _tag("p", f"Made by jaxar {__version__}."))
    return "<!DOCTYPE html>" + _tag("html", _tag("head", *head, _tag("style", _Markup(_STYLE))), body, lang="en")
