"""The commands and their flags. Nothing here imports JAX or pandas, so that help is instant."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from typing import Any, NoReturn

from jaxar._cli import flags
from jaxar._cli.flags import listed, number, probability, whole
from jaxar._cli.messages import Exit
from jaxar._version import __version__

_UNCERTAINTY = "allow for the error of the estimates in intervals and draws"


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes values such as -1e3 and -0.5,0.2 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(Exit.MISTAKE, f"jaxar: error: {message}\nSee {self.prog} --help.\n")


def _address(text: str) -> str:
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ArgumentTypeError(f"{text!r} is not HOST:PORT, as in node1:1234")
    return text


def _fill(parser: ArgumentParser) -> None:
    """Fill the gaps in a file by the models that do it best."""
    flags.add_input(parser, example="weekly readings of carbon dioxide")
    add = parser.add_argument_group("filling").add_argument
    limits = "limits of the fills: numbers or columns, of which one may be blank; or none"
    add("--bounds", type=flags.bounds, metavar="LOW,HIGH", help=limits)
    kinds = f"{flags.KINDS} (default auto), as KIND or SERIES=KIND; repeatable"
    add("--kind", action="append", metavar="KIND", help=kinds)
    add("--statistic", choices=("mean", "median"), default="median", help="what fills a gap (default median)")
    totals = "write the sum over each period, such as D, MS or a number of rows, in place of the filled file"
    add("--totals", metavar="PERIOD", help=totals)
    add("--no-edges", dest="edges", action="store_false", help="leave leading and trailing gaps empty")
    add("--mark", action="store_true", help="add NAME_filled, which is 1 for a filled cell and else 0")
    flags.add_filling(add)
    add = parser.add_argument_group("the search").add_argument
    flags.add_seasons(add)
    add("--no-seasons", action="store_true", help="look for no seasons")
    add("--no-joint", dest="joint", action="store_const", const=False, help="fill each series by itself")
    flags.add_holidays(add)
    flags.add_exog_and_seed(add)
    add = flags.add_output(parser, "the filled file")
    add("--assess", action="store_true", help="print the errors on values that are hidden anew, beside simple methods'")
    add("--report", metavar="FILE", help="write a page of HTML on the models, the gaps, the errors and the totals")


def _fit(parser: ArgumentParser) -> None:
    """Fit a model to each series, and print the estimates."""
    flags.add_input(parser)
    flags.add_model(parser)
    add = flags.add_output(parser, "a row for each series")
    add("--plot-kind", choices=flags.PLOT_KINDS, help="what --plot draws (default series)")


def _select(parser: ArgumentParser) -> None:
    """Choose each series' order, family and number of components."""
    flags.add_input(parser, saved=False)
    add = parser.add_argument_group("the candidates").add_argument
    add("--max-order", type=whole(0), metavar="P", help="the highest order (default 10)")
    add("--min-order", type=whole(0), metavar="P", help="the lowest order (default 0)")
    add("--family", metavar="NAME", action="append", help=f"{flags.FAMILIES} (default t); repeatable")
    add("--max-components", type=whole(1), metavar="K", help="the largest t-mixture (default 4)")
    add("--criterion", choices=("aic", "bic", "gic"), help="default bic, or gic for gaussian alone")
    add("--penalty", type=number, metavar="X", help="your own penalty for each parameter")
    flags.add_common_model(add)
    flags.add_output(parser, "a row for each candidate")


def _impute(parser: ArgumentParser) -> None:
    """Fill the gaps in a file by a model that you choose."""
    flags.add_input(parser)
    add = parser.add_argument_group("filling").add_argument
    add("--statistic", choices=("mean", "median"), help="what fills a gap (default mean)")
    add("--edges", action="store_true", help="fill leading and trailing gaps too")
    flags.add_filling(add)
    add("--parameter-uncertainty", action="store_true", help=_UNCERTAINTY)
    flags.add_model(parser)
    flags.add_output(parser, "the filled file", json=False)


def _forecast(parser: ArgumentParser) -> None:
    """Forecast the steps after the last row."""
    flags.add_input(parser)
    add = parser.add_argument_group("forecasting").add_argument
    add("--horizon", type=whole(1), default=10, metavar="N", help="the number of steps (default 10)")
    add("--level", type=probability, default=0.95, metavar="P", help="the interval's level (default 0.95)")
    add("--auto", action="store_true", help="find the models, in place of fitting the one that the flags describe")
    flags.add_holidays(add)
    add("--future", metavar="FILE", help="a table with the covariates at the times to forecast")
    add("--quantiles", type=listed(probability), metavar="P,...", help="add quantiles, as q0.1 and so on")
    add("--paths", type=whole(1), metavar="N", help="add simulated futures, as path1 and so on")
    add("--parameter-uncertainty", action="store_true", help=_UNCERTAINTY)
    flags.add_model(parser)
    flags.add_output(parser, "the forecasts")


def _outliers(parser: ArgumentParser) -> None:
    """Rank improbable values, and tell spikes from lasting shocks."""
    flags.add_input(parser)
    add = parser.add_argument_group("outliers").add_argument
    add("--level", type=flags.tail, default=0.01, metavar="P", help="the tail probability (default 0.01)")
    flags.add_model(parser, spikes=False)
    flags.add_output(parser, "the outliers")


def _simulate(parser: ArgumentParser) -> None:
    """Simulate series from a model, with gaps if wanted."""
    numbers = listed(number)
    add = parser.add_argument_group("the model", "A t-mixture takes a value per component.").add_argument
    add("--family", metavar="NAME", default="t", help=f"{flags.FAMILIES} (default t)")
    add("--intercept", type=number, default=0.0, metavar="X", help="default 0")
    add("--phi", type=numbers, default=[0.5], metavar="X,...", help="one for each lag (default 0.5)")
    flags.add_terms(add)
    add("--beta", type=numbers, metavar="X,...", help="those of the trend, then a sine and a cosine for each harmonic")
    add("--sigma2", type=numbers, metavar="X,...", help="the squared scale (default 1)")
    add("--nu", type=numbers, metavar="X,...", help="the degrees of freedom (default 4)")
    add("--loc", type=numbers, metavar="X,...", help="a mixture's locations (default 0)")
    add("--weights", type=numbers, metavar="X,...", help="a mixture's weights (default equal)")
    add("--volatility", type=numbers, metavar="PERSISTENCE,SIGMA2", help="a changing scale, as in 0.97,0.02")
    add("--noise", type=numbers, metavar="SIGMA2[,NU]", help="errors of measurement: Gaussian, or with NU a t law")
    add = parser.add_argument_group("the series").add_argument
    add("--length", type=whole(1), default=300, metavar="T", help="values in each series (default 300)")
    add("--series", type=whole(1), default=1, metavar="N", help="the number of series (default 1)")
    add("--joint", action="store_true", help="one system, whose --phi may be whole matrices, row by row")
    add("--correlation", type=number, metavar="R", help="with --joint, that of any two innovations (default 0)")
    add("--missing", type=number, default=0.0, metavar="SHARE", help="the share to delete (default 0)")
    add("--gap-length", type=whole(1), default=1, metavar="N", help="delete runs of this length (default 1)")
    add("--floor", type=number, metavar="LIMIT", help="write values at or under this as <LIMIT")
    add("--ceiling", type=number, metavar="LIMIT", help="write values at or over this as >LIMIT")
    add("--rounded", type=number, metavar="STEP", help="round the values to multiples of this")
    add("--seed", type=whole(0), default=0, metavar="N", help="decides all random numbers (default 0)")
    flags.add_output(parser, "the series", json=False, fits=False)


def _sweep(parser: ArgumentParser) -> None:
    """Run the simulation study that a TOML file describes."""
    add = parser.add_argument
    add("config", metavar="CONFIG", help="the TOML file")
    add("-o", "--output", required=True, metavar="DIR", help="where results go, and are resumed from")
    add("--time-limit", type=number, metavar="SECONDS", help="stop after this long; 0 only summarises")
    add("--table", metavar="FILE", help="write the table that a paper prints: .tex, .csv, .tsv or .xlsx")
    add("--plot", metavar="FILE", help="draw small multiples: .png, .svg, .pdf or .jpg")
    add("--quantity", action="append", metavar="NAME", help="what those two show, by default all; repeatable")
    add("--statistic", choices=("auto", "mean", "bias", "mse", "rmse"), default="auto", help="and what of it")
    add("--quiet", action="store_true", help="show no progress bar")
    add = parser.add_argument_group("several hosts", "JAX finds the last three on Slurm and TPUs.").add_argument
    add("--distributed", action="store_true", help="join the other processes through jax.distributed")
    add("--coordinator", type=_address, metavar="HOST:PORT", help="the address of process 0")
    add("--processes", type=whole(1), metavar="N", help="the number of processes")
    add("--process-id", type=whole(0), metavar="I", help="this process's number, from 0")


def _check(parser: ArgumentParser) -> None:
    """Check that fits on this machine's devices are accurate, and time them."""
    add = parser.add_argument
    add("--series", type=whole(1), default=1000, metavar="N", help="how many to simulate and fit (default 1000)")
    add("--order", type=whole(1), action="append", metavar="P", help="default 1 and 3; repeatable")
    add("--dtype", choices=("float64", "float32"), help="default float64, or float32 on a TPU")


def build_parser() -> ArgumentParser:
    about = "Autoregressive models for time series with gaps and heavy tails."
    parser = _Parser(prog="jaxar", description=about, epilog="Try: jaxar fill --example --output filled.csv")
    parser.add_argument("--version", action="version", version=f"jaxar {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for describe in (_fill, _fit, _select, _impute, _forecast, _outliers, _simulate, _sweep, _check):
        name, purpose = describe.__name__.lstrip("_"), describe.__doc__
        operand = {"simulate": "", "check": "", "sweep": " CONFIG --output DIR"}.get(name, " (FILE | --example)")
        usage, prog = f"%(prog)s{operand} [options]", f"jaxar {name}"
        describe(commands.add_parser(name, help=purpose, description=purpose, usage=usage, prog=prog))
    return parser
