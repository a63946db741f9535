"""Write filled series, into the user's own file where there is one."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxar._api.base import BaseResult, posterior_of
from jaxar._cli import output
from jaxar._cli.cubes import CubeSource, gathered
from jaxar._cli.messages import say
from jaxar._cli.source import Source
from jaxar._data.data import Data
from jaxar._files import write_filled, write_frame
from jaxar._files.cells import Kind, listing
from jaxar._files.cubes import as_cube, names_cube, write_cube
from jaxar._files.tables.table import Origin
from jaxar._models.checks import tails
from jaxar._results.points import points

Columns = dict[str, list[np.ndarray]]
"""For each column of the result, an array for each series."""


def check_causal(args: Namespace) -> None:
    for name in (name for name in ("level", "draws", "plot", "totals", "assess", "report", "json") if args.causal):
        if getattr(args, name, None):
            raise ValueError(f"--causal gives the fills alone, and --{name} would use later rows. Leave out one.")


def write_fills(result: BaseResult, source: Any, args: Namespace, statistic: str, uncertain: bool = False) -> int:
    """Write the fills, with the marks, limits, draws and plot that the flags ask for, and give the exit status."""
    posterior, reach, extra = posterior_of(result), (args.edges, args.max_gap), {}
    data, filled = posterior.data, points(posterior, statistic, *reach, args.causal, args.decimals)
    if getattr(args, "mark", False):
        extra["filled"] = [np.int8(np.isnan(data.exact(place)) & ~np.isnan(row)) for place, row in enumerate(filled)]
    if args.level:
        limits = posterior.summary(tails(args.level), *reach, uncertain)
        extra |= {"lower": [rows[1] for rows in limits], "upper": [rows[2] for rows in limits]}
    if args.draws:
        draws = posterior.draws(args.draws, *reach, uncertain, args.seed)
        extra |= {f"draw{draw + 1}": [rows[draw] for rows in draws] for draw in range(args.draws)}
    if args.output or not (getattr(args, "json", False) or getattr(args, "assess", False)):
        _deliver(data, source, filled, extra, args)
        _count_fills(data, filled, posterior.lags(), args)
    options = {"edges": args.edges, "max_gap": args.max_gap, "parameter_uncertainty": uncertain}
    return output.finish(result, args, lambda: result.plot(level=args.level or 0.95, **options))


def _deliver(data: Data, source: Any, filled: list[np.ndarray], extra: Columns, args: Namespace) -> None:
    if names_cube(args.output):
        write, like = source.write if isinstance(source, CubeSource) else write_cube, data.container.cube
        cube = gathered(like, filled, extra, filled=True) if like else as_cube(_stacked(data, filled, extra))
        write(cube, args.output)
    elif not isinstance(source, Source):
        write_frame(_stacked(data, filled, extra), args.output)
    else:
        write_filled(
            # A fit's own data has gaps where spikes were dropped, so that their cells are written anew.
            replace(source.table, frame=source.on_grid([data.exact(series) for series in range(len(data))])),
            source.on_grid(filled).fillna(source.table.frame),
            None if args.output == "-" else args.output,
            extra={key: source.on_grid(series) for key, series in extra.items()},
            overwrite_input=args.overwrite,
        )
        if not args.columns:
            _name_unfilled(source.table.origin)


def _count_fills(data: Data, filled: list[np.ndarray], usable: Iterable[int], args: Namespace) -> None:
    gaps = left = censored = 0
    for series in usable:
        missing, empty = np.isnan(data.dense(series)), np.isnan(filled[series])
        gaps, left = gaps + missing.sum(), left + (missing & empty).sum()
        censored += (np.isnan(data.exact(series)) & ~missing & ~empty).sum()
    also = f" and {censored:,} censored" * bool(censored)
    ends = "at the start or end" + ", which --edges fills" * (args.command == "impute")
    where = " or ".join(["in long gaps"] * (args.max_gap is not None) + [ends] * (not args.edges))
    rest = f", and left {left:,} {where}".rstrip() if left else ""
    say("note", f"Filled {gaps - left:,} missing{also} {'value' if gaps - left + censored == 1 else 'values'}{rest}.")


def _stacked(data: Data, filled: list[np.ndarray], extra: Columns) -> pd.DataFrame:
    """The fills as one long table, for a saved fit, which has no file to keep the look of."""
    frames, columns = [], {"value": filled, **extra}
    for series, values in enumerate(filled):
        index = data.container.labels(series, len(values))
        index = index.rename("time") if index.names == [None] else index
        frames.append(pd.DataFrame({key: arrays[series] for key, arrays in columns.items()}, index))
    return data.container.stacked(frames)


def _name_unfilled(origin: Origin) -> None:
    """Warn of the columns that were left out as no series, and so keep their gaps."""
    numbers = origin.numbers
    gappy = (j for j in origin.roles.left_out if 0 < numbers.counts[j][Kind.GAP] < len(numbers.sheet))
    if names := [numbers.sheet.names[j] for j in gappy]:
        say("warning", f"The gaps stay in {listing(names, 20)}: only measurements in plain numbers are filled.")
