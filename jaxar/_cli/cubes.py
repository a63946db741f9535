"""A command's FILE when it is NetCDF or Zarr, and the cubes that commands write."""

from argparse import Namespace
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxar._api.lazy import is_lazy
from jaxar._cli import flags, output
from jaxar._cli.messages import say
from jaxar._data.axes import time_dims
from jaxar._data.calendar.text.shapes import quote
from jaxar._data.censored import Censored
from jaxar._data.cubes import FLAGS, VALID, Cube, describing, named_dataset, numbers_in, series_in, unpacked, without
from jaxar._files.cells import listing
from jaxar._files.cubes import CubeFile


@dataclass(frozen=True)
class CubeSource:
    """A cube's series, with those members of a table's `Source` that commands use."""

    file: CubeFile
    dim: Hashable
    series: list[Hashable]
    notes: tuple[str, ...]

    @classmethod
    def read(cls, args: Namespace) -> "CubeSource":
        if args.joint or flags.given(args, {*flags.READING, "shrinkage"} - {"columns", "na", "freq", *flags.LIMITS}):
            raise ValueError(
                "A cube is read with --dim, --column, --na, --freq and limits alone, and takes no --joint."
            )
        output.check_destinations(args, args.file)
        data = (file := CubeFile.open(args.file)).data
        if len(dims := time_dims(data) if args.dim is None else [args.dim]) != 1 or dims[0] not in data.dims:
            raise ValueError(f"Name the time dimension with --dim. The cube has {listing(list(data.dims))}.")
        offered = numbers_in(data, dim := dims[0])
        for name in (name for name in (*(args.columns or ()), *_covariates(args)) if name not in offered):
            raise ValueError(f"No variable {quote(name)} has numbers along {quote(dim)}. These do: {listing(offered)}.")
        others = {*_covariates(args), *(text for texts in flags.given(args, flags.LIMITS).values() for text in texts)}
        if not (series := args.columns or [name for name in series_in(data, dim) if name not in others]):
            raise ValueError("The covariates and limits take every variable, which leaves no series.")
        say("note", note := f"Time: {quote(dim)}. Series: {listing(series)}.")
        return cls(file, dim, series, (note,))

    def call(self, function: Any, args: Namespace, **options: Any) -> Any:
        """Call a function such as `jaxar.fit` on the series. The file is then closed, unless the result is lazy."""
        data = self.file.data
        y: Any = data[self.series].assign({name: _as_series(data[name].variable, args.na) for name in self.series})
        for rule, (text, *more) in flags.given(args, flags.LIMITS).items():
            limit = data.get(text)
            with suppress(ValueError):
                limit = float(text)
            if more or limit is None:
                raise ValueError(f"For a cube, --{rule} takes one number, or the name of one variable.")
            y = getattr(Censored, rule)(y, limit)
        beside = data[describing(data)]
        y = Censored(y.lower.assign(beside), y.upper.assign(beside)) if isinstance(y, Censored) else y.assign(beside)
        options |= flags.given(args, ("seed", "freq")) | ({"exog": data[_covariates(args)]} if args.exog else {})
        result = function(y, dim=self.dim, progress=False if args.quiet else None, **options)
        if not is_lazy(result):
            self.file.close()
        return result

    def write(self, filled: Any, destination: str) -> None:
        """Write the input, with the variables that were filled or added."""
        data = self.file.data
        arrays = filled.drop_vars(describing(data), errors="ignore")
        for name in (name for name in arrays if name in data and name not in self.series):
            raise ValueError(f"The cube already has a variable {quote(name)}. Rename or remove it.")
        (self.file if is_lazy(filled) else CubeFile.open(self.file.path)).write_copy(arrays, destination)

    def with_step(self, result: Any) -> Any:
        return result


def _covariates(args: Namespace) -> list[str]:
    return [name.strip() for text in args.exog or () for name in text.split(",")]


def _as_series(variable: Any, markers: list[str] | None) -> Any:
    """The variable with gaps for these markers. One that was chosen as a series holds no flags."""
    series = variable.copy(deep=False)
    if markers:
        numbers = np.array(markers, float).astype(variable.dtype if variable.dtype.kind == "f" else float)
        series = variable.copy(data=np.where(np.isin(variable.data, numbers), np.nan, variable.data))
    series.attrs = without(variable.attrs, FLAGS)
    return series


def gathered(cube: Cube, main: list[np.ndarray], extra: Mapping[str, list[np.ndarray]], filled: bool = False) -> Any:
    """A Dataset, in which each of `extra` adds a variable NAME_KEY for every variable of series."""
    data = named_dataset(cube.wrap(main, filled), "value")
    names = cube.variables if cube.variables[0] in data else tuple(data)
    for name in names:
        # A forecast or an interval may pass beyond the range, and readers would hide it there.
        data[name].attrs = without(data[name].attrs, VALID)
    for key, values in extra.items():
        more = named_dataset(cube.wrap(values), "value")
        for name in names:
            if (new := f"{name}_{key}") in data.variables:
                raise ValueError(f"The cube already has a variable {quote(new)}. Rename or remove it.")
            data[new] = unpacked(data[name], more[name].data)
            if key == "filled":
                data[new].attrs = {}
    return data
