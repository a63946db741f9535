"""All that a colleague would ask of a fill, as plain data."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxar._auto import summary
from jaxar._auto.audit import audit
from jaxar._auto.record import AutoRecord
from jaxar._data.calendar import labels
from jaxar._data.gaps import table_of_gaps
from jaxar._data.seasons import rows_of
from jaxar._results.posterior import Posterior
from jaxar._results.totals import totals_by_series

_DRAWS, _MOST_PERIODS = 200, 40


class SeriesFacts(NamedTuple):
    place: int
    name: Any
    rows: int
    missing: int
    first: Any
    last: Any
    models: dict[str, Any]
    """Its row of `Auto.to_frame`."""
    summary: list[str]
    totals: pd.DataFrame | None


class Facts(NamedTuple):
    level: float
    period: str | int
    notes: tuple[str, ...]
    series: list[SeriesFacts]
    gaps: pd.DataFrame
    assessment: pd.DataFrame

    @classmethod
    def of(
        cls, posterior: Posterior, notes: tuple[str, ...], level: float, period: str | int | None, max_gap: Any = None
    ) -> "Facts":
        """The facts of the series that the posterior shows. Without a period, one is chosen for the totals."""
        record: AutoRecord = posterior.record
        data, assessment, series = posterior.data, audit(record, level, None), []
        period = _period(data.container.labels(0, len(data.values[0]))) if period is None else period
        summed = [place for place in posterior.lags() if posterior.summands(place, data.values[place]) is not None]
        with warnings.catch_warnings(action="ignore"):
            totals = totals_by_series(posterior, period, level, max_gap, _DRAWS, None) if summed else []
        for place, models in enumerate(summary.frame(record).to_dict("records")):
            times, lines = (
                data.container.labels(place, len(data.values[place])),
                summary.lines(record, place + (record.chosen or 0)),
            )
            missing = np.isnan(data.values[place]) & ~data.container.holds_text(place, len(times))
            first, last = (times[0], times[-1]) if len(times) else (None, None)
            about = data.container.name(place), len(times), int(missing.sum()), first, last
            series.append(SeriesFacts(place, *about, models, lines, totals[place] if place in summed else None))
        return cls(level, period, notes, series, table_of_gaps(data), assessment)

    def plain(self) -> dict[str, Any]:
        """The facts as lists and dicts."""

        def entry(series: SeriesFacts) -> dict[str, Any]:
            totals = (
                None if series.totals is None else series.totals.rename_axis("time").reset_index().to_dict("records")
            )
            return {key: value for key, value in series._asdict().items() if key != "place"} | {"totals": totals}

        tables = {"gaps": self.gaps.to_dict("records"), "assessment": self.assessment.to_dict("records")}
        return self._asdict() | tables | {"series": list(map(entry, self.series))}


def _period(times: pd.Index) -> str | int:
    """Days, months or years, whichever first gives a short table, or else a twelfth of the rows."""
    for period, duration in (
        (("D", "1D"), ("MS", "1M"), ("YS", "1Y")) if labels.holds_dates(times) and len(times) > 1 else ()
    ):
        if (rows := rows_of(duration, times, "the totals")) > 1.5 and (
            len(times) <= _MOST_PERIODS * rows or period == "YS"
        ):
            return period
    return -(-len(times) // 12)
