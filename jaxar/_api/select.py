"""Choose each series' order, family and number of components."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxar._api.base import record_of
from jaxar._api.result import Fit
from jaxar._data.calendar import Freq
from jaxar._data.data import Data
from jaxar._data.reading import Keys, read
from jaxar._data.regression import with_terms
from jaxar._data.transforms import Transform, TransformName
from jaxar._models.checks import count
from jaxar._models.spec import MAX_COMPONENTS, MAX_ORDER, Spec
from jaxar._models.status import Status
from jaxar._models.terms import Seasons
from jaxar._results.assessment import as_html
from jaxar._results.options import Options
from jaxar._results.scalar import estimation
from jaxar._results.scalar.candidates import Contest, by_exact_likelihood
from jaxar._results.scalar.report import announce

# Each lag needs about this many pairs of observed values that far apart (Broersen and Bos, section 4).
_PAIRS_PER_LAG = 5


@dataclass(frozen=True)
class Choice:
    """The outcome of `jaxar.select`. `order`, `family` and `components` have the batch shape."""

    order: Any
    family: Any
    components: Any
    fit: Fit
    """Each series fitted with the model chosen for it."""
    criterion: str
    _table: pd.DataFrame = field(repr=False)

    @property
    def table(self) -> Any:
        """A row for each series and candidate, with its likelihood, its criterion and whether it was chosen."""
        return record_of(self.fit).data.container.table(self._labelled())

    def __str__(self) -> str:
        """The table of candidates, or for a batch only of the winners, and then the fit."""
        table = self._labelled().round(2)
        shown = table.loc[table.chosen] if record_of(self.fit).data.container.shape else table
        return f"Chosen by {self.criterion}\n{shown.to_string(index=False, max_rows=60)}\n\n{self.fit}"

    def _repr_html_(self) -> str:
        table = self._labelled()
        return as_html(f"Chosen by {self.criterion}", table.loc[table.chosen] if "series" in table else table)

    def _labelled(self) -> pd.DataFrame:
        container, table = record_of(self.fit).data.container, self._table.reset_index(drop=True)
        if container.shape:
            table.insert(0, "series", container.series_index().to_flat_index().take(self._table.index.to_numpy()))
        return table

    def plot(self, *, ax: Any = None, series: Any = None) -> Any:
        """A matplotlib Figure of the criterion by order, for one series."""
        from jaxar._plots.choice import plot_choice

        return plot_choice(record_of(self.fit).data, self._table, self.criterion, ax, series)


def candidates_of(choice: Choice) -> pd.DataFrame:
    """The table of candidates, indexed by the position of their series."""
    return choice._table


def select(
    y: Any,
    max_order: int = 10,
    *,
    family: str | Sequence[str] = "t",
    min_order: int = 0,
    max_components: int = 4,
    criterion: Literal["aic", "bic", "gic"] | None = None,
    penalty: float | None = None,
    intercept: bool = True,
    seed: int = 0,
    transform: TransformName | None = None,
    freq: Freq = None,
    times: Any = None,
    progress: bool | None = None,
    lags: Iterable[int] | None = None,
    exog: Any = None,
    trend: int | None = None,
    seasons: Seasons = None,
    dim: Hashable = None,
    id: Any = None,
    time: Hashable = None,
    value: Any = None,
    volatility: bool = False,
    noise: str | None = None,
) -> Choice:
    """Choose a model for each series of `y` by -2·log-likelihood + penalty·parameters.

    Every candidate is scored on the same observations. The winner is then fitted to all of them.

    Args:
        y: As for `fit`, and so are the options from `intercept` on.
        max_order: The highest order to try. It is lowered, with a note, for a series too short or sparse for it.
        family: One family, or several to choose among.
        min_order: The lowest order to try. With `noise` it is at least 1.
        max_components: A mixture gains components, from 1 up to this, for as long as the criterion improves.
        criterion: By default "gic" for the Gaussian family alone, and otherwise "bic". GIC's penalty is
            Broersen's: 3 with under 25% missing, 5 with under 25% remaining, and 4 between.
        penalty: A penalty of your own, in place of a criterion.
        lags: A candidate of order p then has the first p of these, and `max_order` is their number.
    """
    families = [family] if isinstance(family, str) else list(dict.fromkeys(family))
    if not families:
        raise ValueError("family must name at least one family")
    lags = Spec.of(count("max_order", max_order, 0, MAX_ORDER)).lags if lags is None else Spec.of(lags=lags).lags
    max_order = len(lags)
    min_order = count("min_order", min_order, 0, max_order)
    max_components = count("max_components", max_components, 1, MAX_COMPONENTS)
    layers: dict[str, Any] = {"volatility": volatility, "noise": noise}
    specs = [Spec.of(family=name, intercept=intercept, lags=lags, **layers) for name in families]
    options, min_order = Options.of(seed=seed, transform=transform, progress=progress), max(min_order, int(bool(noise)))
    options.solver(specs[0])
    strictest = max(specs, key=lambda spec: spec.centred)
    data = read(y, freq, times, keys=Keys(dim, id, time, value))
    data = with_terms(data, Transform.of(transform), strictest, exog, trend, seasons)
    fitted = Transform.of(transform).apply(data)
    name = _criterion_name(criterion, penalty, by_exact_likelihood(families, lags, fitted, layers))

    observed, remaining = _coverage(fitted)
    reached = np.searchsorted(lags, observed / np.maximum(remaining, 1e-9) / 2, "right")
    supported = np.minimum(observed * remaining // _PAIRS_PER_LAG, reached)
    caps = np.clip(supported, min(max(min_order, 1), max_order), max_order).astype(int)
    broersen = np.select([remaining > 0.75, remaining < 0.25], [3.0, 5.0], 4.0)
    penalties = {"AIC": np.full(len(data), 2.0), "BIC": None, "GIC": broersen}.get(name, np.full(len(data), penalty))
    contest = Contest(fitted, options, intercept, lags, min_order, caps, penalties, layers)
    table = contest.run(families, max_components)

    best = table.dropna(subset="criterion").sort_values("criterion", kind="stable")
    best = best[~best.index.duplicated()]
    table["chosen"] = table.candidate.isin(best.candidate)
    # A series with no usable candidate gets the simplest, whose fit then says what is wrong.
    best = best.reindex(range(len(data))).fillna({"family": families[0], "order": min_order, "components": 1})
    best = best.astype({"order": int, "components": int})
    groups = best.groupby(["family", "order", "components"])
    cohorts = [cohort for _, group in groups for cohort in contest.final(pd.DataFrame(group))]
    record = announce(estimation.fitted(data, cohorts, (), _capped(data, caps, max_order)))

    table["status"] = [Status(code).name.lower() for code in table.status]
    kinds = {"order": int, "family": str, "components": int}
    winners = [data.container.maps(record.shaped(np.asarray(best[column], kind))) for column, kind in kinds.items()]
    order, chosen, components = winners
    return Choice(order, chosen, components, Fit(record), name, table.drop(columns="candidate"))


def _criterion_name(criterion: str | None, penalty: float | None, gaussian: bool) -> str:
    if penalty is not None:
        if criterion not in (None, "gic"):
            raise ValueError("give a criterion or a penalty, not both")
        if not 0 <= penalty < np.inf:
            raise ValueError(f"penalty must be finite and not negative, not {penalty}")
        return f"penalty {penalty:g}"
    if criterion not in (None, "aic", "bic", "gic"):
        raise ValueError(f"criterion must be 'aic', 'bic' or 'gic', not {criterion!r}")
    return (criterion or ("gic" if gaussian else "bic")).upper()


def _coverage(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Each series' number of observed values, and their share of its span."""
    times = [data.observed(series)[1] for series in range(len(data))]
    observed = np.array([len(places) for places in times])
    return observed, observed / np.array([np.ptp(places) + 1 if len(places) else 1 for places in times])


def _capped(data: Data, caps: np.ndarray, max_order: int) -> tuple[str, ...]:
    capped = np.flatnonzero(caps < max_order)
    if not len(capped):
        return ()
    others = f", and it was lowered for {len(capped) - 1:,} more" if len(capped) > 1 else ""
    return (
        f"Too few neighbouring values are observed to support order {max_order}. The highest order tried for "
        f"{data.container.describe(capped[0])} is capped at {caps[capped[0]]}{others}.",
    )
