"""The groups of flags that commands share, and the types of their values.

A flag that stands for an argument of the library has that argument's name and no default of its own.
"""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable
from typing import Any

# For the help alone, which must not wait for JAX. The library checks the names.
FAMILIES = "t, gaussian or t-mixture"
METHODS = "saem or saem-paper; for gaussian, exact, em, ecm, scoring or ratio"
KINDS = "auto, real, amount, count, cumulative, angle or category"
PLOT_KINDS = ("series", "forecast", "decomposition", "trace", "qq", "density", "acf", "spectrum")
PLOT_KINDS += ("volatility", "signal")

LIMITS = ("rounded", "floor", "ceiling")
READING = ("columns", "na", "freq", "time", "id", "dayfirst", "decimal", "encoding", "sheet")
READING += ("member", "table", "across", "newest_first", "value_flags", "skip_rows", *LIMITS)
TERMS = ("lags", "exog", "trend", "seasons")
LAYERS = ("volatility", "noise")
MODEL = ("order", "family", "components", "intercept", "random_walk", "fixed", "transform", "pool", *TERMS, *LAYERS)
ESTIMATOR = ("method", "chains", "iterations", "tolerance", "dtype")


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number")


def listed(parse: Callable[[str], Any]) -> Callable[[str], list]:
    """The type of a flag that takes several values of one type, with commas between them."""
    return lambda text: [parse(part.strip()) for part in text.split(",")]


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return parse


def _rows(text: str) -> range:
    """The first N rows, or the rows from A to B."""
    first, dash, last = text.rpartition("-")
    span = range(whole(1)(first) if dash else 1, whole(0)(last) + 1)
    if (dash and not span) or span.stop > 10**7:
        raise ArgumentTypeError(f"{text!r} is not N or FIRST-LAST, as in 3 or 5-8, up to ten million")
    return span


def _seasons(text: str) -> list[tuple[str, int | None]]:
    parts = (part.partition(":") for part in text.split(","))
    return [(period.strip(), whole(1)(harmonics.strip()) if colon else None) for period, colon, harmonics in parts]


def model_options(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags among `names` that were given, by name, with the seasons as a mapping."""
    options = given(args, names)
    if "seasons" in options and len(dict(args.seasons)) < len(args.seasons):
        raise ValueError("--seasons names a period twice.")
    return options | ({"seasons": dict(args.seasons)} if args.seasons else {})


def add_terms(add: Callable[..., Any]) -> None:
    add("--lags", type=listed(whole(1)), metavar="L,...", help="any set of lags, as in 1,2,24,25, in place of an order")
    add("--trend", type=whole(0), metavar="DEGREE", help="a polynomial trend")
    add_seasons(add)


def add_seasons(add: Callable[..., Any]) -> None:
    periods = "periods in steps or as durations, each perhaps with its harmonics, as in 24:3,168 or 1D,1Y"
    add("--seasons", type=_seasons, action="extend", metavar="P,...", help=periods)


def bounds(text: str) -> tuple[float | str | None, ...]:
    """Two limits, of which each is a number, the name of a column, or open."""
    if text != "none" and text.count(",") != 1:
        raise ArgumentTypeError(f"{text!r} is not LOW,HIGH, as in 0,100 or 0, or else none")
    return (None, None) if text == "none" else tuple(_limit(end.strip()) for end in text.split(","))


def _limit(text: str) -> float | str | None:
    try:
        float(text)
    except ValueError:
        return text or None
    return number(text)


def _decimals(text: str) -> int | str:
    return text if text == "auto" else whole(0)(text)


def add_holidays(add: Callable[..., Any]) -> None:
    def days(text: str) -> str | list[str]:
        return listed(str)(text) if text[:1].isdigit() else text

    add("--holidays", type=days, metavar="CODE", help="a country, as in DE or DE-BY, or dates, as in 2024-12-25,...")


def add_filling(add: Callable[..., Any]) -> None:
    add("--max-gap", metavar="LENGTH", help="leave gaps empty that are over so many rows, or a duration such as 3h")
    add("--causal", action="store_true", help="use nothing after each gap's own row")
    add("--decimals", type=_decimals, metavar="N", help="round the fills to N decimals, or with auto to the column's")
    add("--level", type=probability, metavar="P", help="add an interval, as NAME_lower and NAME_upper")
    add("--draws", type=whole(1), metavar="N", help="add multiple imputations, as NAME_draw1 and so on")


def add_exog_and_seed(add: Callable[..., Any]) -> None:
    add("--exog", action="append", metavar="NAME,...", help="columns of the file that are covariates; repeatable")
    add("--seed", type=whole(0), metavar="N", help="decides all random numbers (default 0)")


def probability(text: str) -> float:
    if not 0 < (value := number(text)) < 1:
        raise ArgumentTypeError(f"{text} does not lie between 0 and 1; write 95% as 0.95")
    return value


def tail(text: str) -> float:
    if not 0 < (value := number(text)) <= 0.5:
        raise ArgumentTypeError(f"{text} is not a small tail probability, such as 0.01")
    return value


def _assignment(text: str) -> tuple[str, float | list[float]]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE, as in nu=4 or phi=0.5,0.2")
    return name.strip(), listed(number)(value) if "," in value else number(value)


def add_input(parser: ArgumentParser, *, saved: bool = True, example: str = "daily oil prices") -> None:
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    kinds = "CSV, TSV, xlsx, Parquet or npy, compressed or not; NetCDF or Zarr; - for standard input"
    source("file", nargs="?", metavar="FILE", help=kinds + "; or a saved fit" * saved)
    source("--example", action="store_true", help=f"use the {example} that come with jaxar")
    group = parser.add_argument_group("reading the file")
    add = group.add_argument
    add("--column", dest="columns", action="append", metavar="NAME", help="a column, id or variable to use; repeatable")
    add("--na", action="append", metavar="VALUE", help="another marker of a gap, such as -999; repeatable")
    flagged = "text stuck to numbers that leaves them as they are, such as Q in 14.4Q; repeatable"
    add("--value-flag", dest="value_flags", action="append", metavar="TEXT", help=flagged)
    add("--time", metavar="NAME", help="the column of times, or none")
    add("--dim", metavar="NAME", help="the time dimension of NetCDF or Zarr")
    add("--id", metavar="NAME", help="the column that names the series in a long table, or none")
    add("--freq", metavar="STEP", help="the spacing of the times: h, D, B, MS, a number, rows, or trust")
    dates = group.add_mutually_exclusive_group().add_argument
    dates("--day-first", dest="dayfirst", action="store_const", const=True, help="01/02 is 1 February")
    dates("--month-first", dest="dayfirst", action="store_const", const=False, help="01/02 is 2 January")
    runs = group.add_mutually_exclusive_group().add_argument
    runs("--across", action="store_const", const=True, help="time runs across the header")
    runs("--down", dest="across", action="store_const", const=False, help="time runs down the rows only")
    add("--newest-first", action="store_const", const=True, help="rows without readable times run backwards")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the encoding of text without a byte-order mark")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--member", metavar="NAME", help="the file to read in a zip")
    add("--table", type=whole(1), metavar="N", help="which table to read, where one follows another")
    skipped = "do not read the first N rows, or the rows FIRST-LAST, which a filled file keeps; repeatable"
    add("--skip-rows", type=_rows, action="extend", metavar="ROWS", help=skipped)
    about = "Cells such as <0.1 are bounds already. Each flag takes a number or a column, as LIMIT or SERIES=LIMIT."
    add = parser.add_argument_group("censored values", about).add_argument
    add("--floor", action="append", metavar="LIMIT", help="a detection limit, for values at or under it and for ND")
    add("--ceiling", action="append", metavar="LIMIT", help="the value at which readings saturate")
    add("--rounded", action="append", metavar="STEP", help="the step to which readings are rounded")


def add_common_model(add: Callable[..., Any]) -> None:
    """Add the flags of the model that `fit` and `select` share."""
    transforms = ("log", "sqrt", "diff", "log-return")
    add("--transform", choices=transforms, help="what to fit; filled values and forecasts are turned back")
    add_terms(add)
    add("--volatility", action="store_const", const=True, help="let the scale of the innovations change over time")
    add("--noise", choices=("gaussian", "t"), help="the law of an error of measurement on top of the autoregression")
    add_exog_and_seed(add)
    add("--joint", action="store_const", const=True, help="fit all the series together, as a vector autoregression")
    add("--shrinkage", type=number, metavar="ROWS", help="with --joint, a prior that is worth this many rows")
    add("--no-intercept", dest="intercept", action="store_const", const=False, help="hold the intercept at 0")


def add_model(parser: ArgumentParser, *, spikes: bool = True) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--order", type=whole(0), metavar="P", help="the number of lags (default 1)")
    add("--family", metavar="NAME", help=f"the law of the innovations: {FAMILIES} (default t)")
    add("--components", type=whole(1), metavar="K", help="the size of a t-mixture (default 2)")
    add_common_model(add)
    add("--random-walk", action="store_const", const=True, help="impose a unit root")
    known = "a known parameter, as in nu=4, phi=0.5,0.2 or noise.sigma2=0.01; repeatable"
    add("--fix", dest="fixed", type=_assignment, action="append", metavar="NAME=VALUE", help=known)
    add("--pool", type=listed(str), action="extend", metavar="NAME,...", help="what all series share, as in phi,nu")
    add = parser.add_argument_group("the estimator").add_argument
    add("--method", metavar="NAME", help=f"{METHODS} (default the first)")
    add("--chains", type=whole(1), metavar="N", help="SAEM's number of Markov chains")
    add("--iterations", type=whole(1), metavar="N", help="the limit on iterations")
    add("--tolerance", type=number, metavar="X", help="SAEM's Monte Carlo error, in standard errors")
    add("--dtype", choices=("float64", "float32"), help="the precision of the estimator")
    if spikes:
        add = parser.add_argument_group("spikes").add_argument
        add("--drop-spikes", action="store_true", help="treat one-off outliers as gaps, and fit again")
        add("--spike-level", type=tail, metavar="P", help="the tail probability of a spike (default 0.01)")


def add_output(parser: ArgumentParser, table: str, *, json: bool = True, fits: bool = True) -> Callable[..., Any]:
    """Add the flags of the output, and return the function that adds a command's own flags to their group."""
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", help=f"write {table}: .csv, .tsv, .xlsx, .parquet, .npy or .json")
    add("--plot", metavar="FILE", help="draw a picture: .png, .svg, .pdf or .jpg")
    if json:
        add("--json", action="store_true", help="print JSON")
    if fits:
        add("--save", metavar="FILE", help="save the fit, for other commands and jaxar.load")
        add("--overwrite", action="store_true", help="let a file that is written replace the input")
        add("--quiet", action="store_true", help="show no progress bar")
        add("--strict", action="store_true", help="exit with status 3 if any series cannot be fitted")
    return add
