"""A sweep's summary as a paper shows it: a table with errors in brackets, and small multiples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxar._sweep.config import LABELS
from jaxar._sweep.entries import choice

Names = str | Sequence[str] | None

STATISTICS = ("auto", "mean", "bias", "mse", "rmse")
_AXES = tuple(label for label in LABELS if label != "fraction")
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
    | {"[": "{[}", "<": "$<$", ">": "$>$"}
)


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _chosen(summary: pd.DataFrame, quantities: Names, statistic: str) -> pd.DataFrame:
    """The rows of these quantities that have a `value`, with its Monte Carlo `error` and the name of what it is."""
    for name in _listed(quantities):
        choice("each of quantities", name, [*summary.quantity.unique()])
    rows: Any = summary[summary.quantity.isin(_listed(quantities))] if quantities else summary
    if choice("statistic", statistic, STATISTICS) == "auto":
        judged = rows.truth.notna().groupby(rows.quantity).transform("any")
        value, error, shown = (
            rows.bias.where(judged, rows["mean"]),
            rows.se,
            rows.quantity.mask(judged, rows.quantity + " bias"),
        )
    elif statistic == "rmse":
        value, error, shown = np.sqrt(rows.mse), rows.mse_se / np.sqrt(4 * rows.mse), rows.quantity
    else:
        value, error, shown = rows[statistic], rows.mse_se if statistic == "mse" else rows.se, rows.quantity
    rows = rows.assign(
        value=value,
        error=error,
        place=pd.Index(_listed(quantities) or rows.quantity.unique()).get_indexer(rows.quantity),
        quantity=shown,
    )
    if (rows := rows.dropna(subset="value").sort_values("place", kind="stable")).empty:
        raise ValueError("there is nothing to show: no fit has that statistic of those quantities")
    return rows


def _varying(rows: pd.DataFrame) -> list[str]:
    return [label for label in _AXES if len(set(rows[label])) > 1]


def _bracketed(value: float, error: float, digits: int | None) -> str:
    """A value with its error, by default to the error's second digit."""
    if digits is None:
        digits = max(1 - int(np.floor(np.log10(error))), 0) if 1e-12 < error < np.inf else 3
    return f"{value:z.{digits}f}" + f" ({error:.{digits}f})" * bool(np.isfinite(error))


def pivot(summary: pd.DataFrame, quantities: Names, statistic: str, columns: Names, digits: int | None) -> pd.DataFrame:
    rows, across = (
        _chosen(summary, quantities, statistic),
        [choice("columns", name, (*_AXES, "quantity")) for name in _listed(columns)],
    )
    down = [label for label in ("quantity", *_varying(rows)) if label not in across] or ["grid"]
    cells = rows.assign(text=[_bracketed(*pair, digits) for pair in zip(rows.value, rows.error, strict=True)])
    table = cells.pivot(index=down, columns=across, values="text")
    index, header = (rows.set_index(labels).index.unique() for labels in (down, across))
    return table.reindex(index=index, columns=header).fillna("")


def as_latex(table: pd.DataFrame) -> str:
    """A table of `pivot` with one level of columns, for the package booktabs. The labels stay text."""
    flat = table.reset_index()
    head, *body = (
        " & ".join(str(cell).translate(_LATEX) for cell in row) + r" \\" for row in (flat.columns, *flat.to_numpy())
    )
    form = "l" * table.index.nlevels + "r" * table.shape[1]
    return "\n".join(
        [rf"\begin{{tabular}}{{{form}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""]
    )


def plot(summary: pd.DataFrame, quantities: Names, statistic: str, x: str | None, levels: dict[str, float]) -> Any:
    from jaxar._plots.multiples import small_multiples

    rows = _chosen(summary, quantities, statistic)
    others = [label for label in _varying(rows) if label != "estimator"]
    x = choice("x", x, LABELS[:-1]) if x else "size" if "size" in others else others[-1] if others else "model"
    others = [label for label in others if label != x and (label, x) != ("gaps", "fraction")]
    panels = [
        ", ".join(f"size {cell}" if label == "size" else cell for label, cell in zip(others, row, strict=True))
        for row in rows[others].to_numpy()
    ]
    covers = rows.quantity.str.contains("coverage")
    aims = np.select(
        [covers, rows.quantity.str.endswith(" bias") | (statistic == "bias")], [rows.grid.map(levels), 0], np.nan
    )
    return small_multiples(rows.assign(panel=panels, x=rows[x], aim=aims), x)
