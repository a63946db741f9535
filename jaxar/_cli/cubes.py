"""A command's FILE when it is NetCDF or Zarr, and the cubes that commands write."""

from argparse import Namespace
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxar._api.result import Fit
from jaxar._cli import flags, output
from jaxar._cli.messages import say
from jaxar._data.axes import time_dims
from jaxar._data.censored import Censored
from jaxar._data.cubes import Cube, named_dataset, series_in
from jaxar._files.cells import listing, quote
from jaxar._files.cubes import open_cube

_TAKEN = ("columns", "na", "freq", *flags.LIMITS)


@dataclass(frozen=True)
class CubeSource:
    """With the members of a `Source` that commands use."""

    data: Any
    dim: Hashable
    series: list[Hashable]
    notes: tuple[str, ...]

    @classmethod
    def read(cls, args: Namespace, lazy: bool = False) -> "CubeSource":
        if (
            flags.given(args, {*flags.READING} - {*_TAKEN})
            or getattr(args, "shrinkage", None) is not None
            or getattr(args, "joint", None)
        ):
            raise ValueError(
                "A cube is read with --dim, --column, --na, --freq and limits alone, and takes no --joint."
            )
        output.check_destinations(args, args.file)
        data = open_cube(args.file, lazy)
        if len(dims := time_dims(data) if args.dim is None else [args.dim]) != 1 or dims[0] not in data.dims:
            raise ValueError(f"Name the time dimension with --dim. The cube has {listing(list(data.dims))}.")
        offered = series_in(data, dims[0])
        for name in (name for name in (*(args.columns or ()), *_covariates(args)) if name not in offered):
            raise ValueError(
                f"No variable {quote(name)} has numbers along {quote(dims[0])}. These do: {listing(offered)}."
            )
        others = {*_covariates(args), *(text for own in flags.given(args, flags.LIMITS).values() for text in own)}
        if not (series := args.columns or [name for name in offered if name not in others]):
            raise ValueError("The covariates and limits take every variable, which leaves no series.")
        say("note", note := f"Time: {quote(dims[0])}. Series: {listing(series)}.")
        return cls(data, dims[0], series, (note,))

    def call(self, function: Any, args: Namespace, **options: Any) -> Any:
        y = self.data[self.series]
        if args.na:
            y = y.map(lambda own: own.where(~own.isin(np.array(args.na, float).astype(own.dtype))), keep_attrs=True)
        for rule, (text, *more) in flags.given(args, flags.LIMITS).items():
            limit = self.data.get(text)
            with suppress(ValueError):
                limit = float(text)
            if more or limit is None:
                raise ValueError(f"For a cube, --{rule} takes one number, or the name of one variable.")
            y = getattr(Censored, rule)(y, limit)
        options |= flags.given(args, ("seed", "freq")) | ({"exog": self.data[_covariates(args)]} if args.exog else {})
        return function(y, dim=self.dim, progress=False if args.quiet else None, **options)

    def with_step(self, fit: Fit) -> Fit:
        return fit


def _covariates(args: Namespace) -> list[str]:
    return [name.strip() for text in args.exog or () for name in text.split(",")]


def with_rest(filled: Any, source: CubeSource) -> Any:
    """The input, with the variables that were filled or added."""
    for name in (name for name in filled if name in source.data and name not in source.series):
        raise ValueError(f"The cube already has a variable {quote(name)}. Rename or remove it.")
    return source.data.assign(filled)


def gathered(cube: Cube, main: list[np.ndarray], extra: Mapping[str, list[np.ndarray]], filled: bool = False) -> Any:
    """A Dataset, in which each of `extra` adds a variable NAME_KEY for every variable of series."""
    data = named_dataset(cube.wrap(main, filled), "value")
    for key, values in extra.items():
        more = named_dataset(cube.wrap(values), "value")
        added = {
            f"{name}_{key}": more[name]
            for name in series_in(more, cube.dim)
            if name in cube.variables or len(more) == 1
        }
        for name in added.keys() & data.variables.keys():
            raise ValueError(f"The cube already has a variable {quote(name)}. Rename or remove it.")
        data = data.assign(
            {name: own.drop_attrs(deep=False) if key == "filled" else own for name, own in added.items()}
        )
    return data
