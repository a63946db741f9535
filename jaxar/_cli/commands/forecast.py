"""`jaxar forecast`."""

from argparse import Namespace
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

import jaxar
from jaxar._api.auto import Auto
from jaxar._api.base import BaseResult, posterior_of
from jaxar._api.forecast import outlook_of
from jaxar._cli import flags, output
from jaxar._cli.cubes import gathered
from jaxar._cli.obtaining import obtain
from jaxar._cli.source import Source, is_saved, load
from jaxar._files import read_table
from jaxar._files.cubes import CubeFile, holds_cube, names_cube, write_cube
from jaxar._models.checks import tails

_SEARCH = ("seasons", "exog", "holidays")


def run(args: Namespace) -> int:
    if args.holidays and not args.auto:
        raise ValueError("--holidays goes with --auto.")
    fit = _found(args) if args.auto else obtain(args, BaseResult)[0]
    exog = None if args.future is None else _future(fit, args)
    forecast = fit.forecast(args.horizon, exog=exog, parameter_uncertainty=args.parameter_uncertainty)
    ahead, extra = outlook_of(forecast), {}
    if args.quantiles:
        found = ahead.quantiles(args.quantiles)
        extra |= {f"q{level}": [rows[place] for rows in found] for place, level in enumerate(args.quantiles)}
    if args.paths:
        found = ahead.paths(args.paths, args.seed)
        extra |= {f"path{number + 1}": [rows[number] for rows in found] for number in range(args.paths)}
    if ahead.container.cube and names_cube(args.output) and not args.json:
        lower, upper = map(list, zip(*ahead.quantiles(tails(args.level)), strict=True))
        write_cube(gathered(ahead.container.cube, ahead.point, {"lower": lower, "upper": upper} | extra), args.output)
    else:
        frame = forecast.to_frame(args.level)
        more = pd.DataFrame({name: np.concatenate(arrays) for name, arrays in extra.items()}, frame.index)
        output.write_table(pd.concat([frame, more], axis=1), args)
    options = {"level": args.level, "exog": exog, "parameter_uncertainty": args.parameter_uncertainty}
    return output.finish(fit, args, lambda: fit.plot("forecast", horizon=args.horizon, **options))


def _found(args: Namespace) -> Auto:
    """The models that a search finds, or that one saved."""
    described = [
        name for name in (*flags.MODEL, *flags.ESTIMATOR, "joint", "shrinkage", "spike_level") if name not in _SEARCH
    ]
    for name in [
        *flags.given(args, described),
        *(name for name in ("drop_spikes", "parameter_uncertainty") if getattr(args, name)),
    ]:
        flag = {"intercept": "no-intercept", "fixed": "fix"}.get(name, name.replace("_", "-"))
        raise ValueError(f"--auto finds the models and their uncertainty by itself. Leave out --{flag}.")
    if is_saved(args):
        best = load(args, Auto, _SEARCH)
    else:
        source = Source.read(args)
        best = source.with_step(source.call(jaxar.auto, args, **flags.model_options(args, _SEARCH)))
    if args.save:
        best.save(args.save)
    return best


def _future(fit: BaseResult, args: Namespace) -> Any:
    """The covariates in `--future`: a table for all series, or from a long table one for each."""
    data = posterior_of(fit).data
    if not (data.terms and data.terms.given):
        raise ValueError("--future gives covariates, and this fit has none. Name them with --exog.")
    if holds_cube(args.future):
        with closing(CubeFile.open(args.future)) as file:
            return file.data[list(data.terms.given)].compute()
    spelling = flags.given(args, ("na", "time", "id", "dayfirst", "decimal", "encoding", "value_flags"))
    table = read_table(args.future, columns=data.terms.given, **spelling)
    roles, headers, by_id = table.origin.roles, table.origin.numbers.sheet.names, {}
    rows = table.frame if roles.times else table.frame[: args.horizon]
    for series, (group, column) in table.origin.series.items():
        by_id.setdefault(roles.ids.names[group], {})[headers[column or 0]] = rows[series]
    frames = {name: pd.DataFrame(columns) for name, columns in by_id.items()}
    if not roles.ids.columns:
        return frames[""]
    names = [str(data.container.name(series)) for series in range(len(data))]
    matched = [frames.get(name, frames.get(name.rpartition(":")[0])) for name in names]
    for name in (name for name, frame in zip(names, matched, strict=True) if frame is None):
        raise ValueError(f"{args.future} has no rows for {name!r}.")
    return matched if data.container.shape else matched[0]
