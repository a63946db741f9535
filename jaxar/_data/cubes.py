"""An xarray object as a batch of series, and the way back to it."""

import math
from collections.abc import Container, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data import axes
from jaxar._data.extras import library_of, optional

# What a DataArray is called within its template.
_VALUES = "__values__"
FLAGS = {"flag_values", "flag_masks", "flag_meanings"}
VALID = {"valid_range", "valid_min", "valid_max"}
PACKING = {"scale_factor", "add_offset", "_Unsigned"}
STORAGE = {*PACKING, "dtype", "_FillValue", "missing_value"}
_xarray = partial(optional, "xarray", "A cube")


def as_dataset(cube: Any) -> Any:
    return cube.to_dataset(name=_VALUES) if hasattr(cube, "dtype") else cube


def named_dataset(cube: Any, unnamed: str) -> Any:
    """The cube as a Dataset, in which a DataArray keeps its name, or is called `unnamed` if it has none."""
    return cube.to_dataset(name=cube.name or unnamed) if hasattr(cube, "dtype") else cube


def numbers_in(cube: Any, dim: Hashable) -> tuple[Hashable, ...]:
    """The variables of numbers along `dim`, but for the bounds of its cells."""
    data = as_dataset(cube)
    if dim not in data.dims:
        raise ValueError(f"dim must be one of {', '.join(map(repr, data.dims))}, not {dim!r}")
    others = data.drop_vars(describing(data)).items()
    if not (found := tuple(name for name, array in others if dim in array.dims and array.dtype.kind in "fiu")):
        raise ValueError(f"no variable holds numbers along {dim!r}")
    return found


def series_in(cube: Any, dim: Hashable) -> tuple[Hashable, ...]:
    """The variables of numbers along `dim` that are not flags, or the flags if there is nothing else."""
    data, names = as_dataset(cube), numbers_in(cube, dim)
    enums = [name for name in names if "enum" in (np.dtype(data[name].encoding.get("dtype")).metadata or ())]
    return tuple(name for name in names if FLAGS.isdisjoint(data[name].attrs) and name not in enums) or names


def describing(data: Any) -> list[Hashable]:
    """The variables that others name as their map projection, or as the bounds of their cells."""
    keys = "bounds", "climatology", "grid_mapping"
    words = " ".join(str(array.attrs.get(key, "")) for array in data.variables.values() for key in keys)
    return [name for name in dict.fromkeys(words.replace(":", " ").split()) if name in data.data_vars]


def without(attrs: Mapping, keys: Container) -> dict:
    return {key: value for key, value in attrs.items() if key not in keys}


def unpacked(array: Any, values: Any) -> Any:
    """The variable with other values, and without its packing, which they may overflow, or a range in packed units."""
    variable = array.variable.copy(deep=False, data=values)
    if not variable.encoding.keys().isdisjoint(PACKING):
        variable.attrs = without(variable.attrs, VALID)
    variable.encoding = without(variable.encoding, STORAGE)
    return variable


@dataclass(frozen=True)
class Cube:
    """An xarray object as a batch. The series go variable by variable, and row by row of the other dimensions."""

    template: Any
    """The user's object as a Dataset, without the values of the series that are floats."""
    dim: Hashable
    variables: tuple[Hashable, ...]
    name: Hashable
    """The name of the user's object, if it is a DataArray."""
    rows: np.ndarray
    """The position on the grid of each of the user's times."""

    @classmethod
    def of(cls, cube: Any, dim: Hashable, known: "Cube | None" = None) -> tuple["Cube", list[np.ndarray]]:
        """The `Cube` of an xarray object, and its series as they come. They must match those of a `known` cube."""
        cube = cube.expand_dims(dim) if known and dim in cube.coords and not cube[dim].ndim else cube
        data, variables = as_dataset(cube), series_in(cube, dim)
        if known is not None:
            data, variables = known.aligned(data), known.variables
        blocks = [data[name].transpose(..., dim).to_numpy().astype(np.float64) for name in variables]
        floats = (data[name] for name in variables if data[name].dtype.kind == "f")
        blanks = {array.name: unpacked(array, blank(array.dtype, array.shape)) for array in floats}
        template = data.assign(blanks).compute()
        template = template.assign({name: template[name].copy() for name in template if name not in blanks})
        name = getattr(cube, "name", None) if _VALUES in data else None
        rows = [row for block in blocks for row in block.reshape(-1, data.sizes[dim])]
        return cls(template, dim, variables, name, np.arange(data.sizes[dim])), rows

    def aligned(self, data: Any) -> Any:
        """`data` with its dimensions in this cube's order. It is refused unless it has this cube's series."""
        for name in self.variables:
            old, what = self.template[name], "values" if name == _VALUES else f"variable {name!r}"
            if name not in data or set(data[name].dims) != set(old.dims):
                raise ValueError(f"the new data must be a cube whose {what} lie along {', '.join(map(repr, old.dims))}")
            data = data.assign({name: data[name].transpose(*old.dims)})
        self._check_coordinates(data, "the new data must have the fit's")
        return data

    def _check_coordinates(self, other: Any, demand: str) -> None:
        try:
            _xarray().align(self.template, other, join="exact", exclude=[self.dim], copy=False)
        except ValueError as error:
            raise ValueError(f"{demand} coordinates, but for {self.dim!r} ({error})") from None

    def times(self) -> pd.Index:
        """The label of each of the user's times, in a plain pandas index."""
        found = axes.coordinate(self.template, self.dim)
        return pd.Index(found.to_numpy(), name=self.dim) if library_of(found) == "xarray" else found

    @cached_property
    def _across(self) -> dict[Hashable, dict[Hashable, int]]:
        """The sizes of each variable's dimensions other than time."""
        return {name: without(self.template[name].sizes, {self.dim}) for name in self.variables}

    @property
    def shape(self) -> tuple[int, ...]:
        if self.variables == (_VALUES,):
            return tuple(self._across[_VALUES].values())
        return (sum(math.prod(sizes.values()) for sizes in self._across.values()),)

    @cached_property
    def series_index(self) -> pd.Index:
        parts = []
        for name, sizes in self._across.items():
            levels = {} if name == _VALUES else {"variable": [name]}
            levels |= {dim: self.template.get_index(dim).to_flat_index() for dim in sizes}
            levels = levels or {"series": [0 if self.name is None else self.name]}
            parts.append(pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False))
        index = pd.MultiIndex.from_frame(pd.concat(parts))
        return index if index.nlevels > 1 else index.get_level_values(0)

    def _split(self, flat: np.ndarray) -> dict[Hashable, np.ndarray]:
        parts = np.split(flat, np.cumsum([math.prod(sizes.values()) for sizes in self._across.values()])[:-1])
        pairs = zip(self._across.items(), parts, strict=True)
        return {name: part.reshape((*sizes.values(), *flat.shape[1:])) for (name, sizes), part in pairs}

    def wrap(self, values: Sequence[np.ndarray], filled: bool = False, along: str | None = None) -> Any:
        """Dress an array for each series, whose last axis is the grid and whose first may be `along` a new dimension.

        `filled` data keeps its dtypes and its other variables.
        """
        data, lead, found = self.template, (along,) if along else (), {}
        for name, block in self._split(np.stack([series[..., self.rows] for series in values])).items():
            original = data[name]
            if filled and original.dtype.kind != "f" and not along:
                # It has no gaps, and a float would round a long integer.
                found[name] = original.variable.copy()
                continue
            block = block.astype(original.dtype, copy=False) if filled and original.dtype.kind == "f" else block
            variable = _xarray().Variable((*self._across[name], *lead, self.dim), block, original.attrs)
            variable.encoding = original.encoding if filled and not along else {}
            found[name] = variable.transpose(*lead, *original.dims)
        data = data.assign(found).copy(deep=False)
        return data[_VALUES].rename(self.name) if _VALUES in data else data

    def maps(self, flat: np.ndarray, axes: Mapping[str, Any]) -> Any:
        """A value for each series, as a DataArray without time. `axes` has any further axes, with labels or None."""
        xr, still = _xarray(), self.template.drop_dims(self.dim)
        found = {name: ((*self._across[name], *axes), block) for name, block in self._split(flat).items()}
        labels = {name: list(ticks) for name, ticks in axes.items() if ticks is not None}
        data = xr.Dataset(found, still.coords).assign_coords(labels)
        return data[_VALUES].rename(None) if _VALUES in data else data.to_dataarray("variable").transpose(..., *axes)

    def covariates(self, exog: Any) -> tuple[tuple[str, ...], pd.Index, list[np.ndarray]]:
        """The names and times of an xarray object's variables, and each series' rows of them."""
        given = named_dataset(exog, "x0")
        names = numbers_in(given, self.dim)
        self._check_coordinates(given, "exog must have the data's")
        stacked, rows = given[list(names)].to_dataarray(_VALUES).astype(float).variable, []
        for sizes in self._across.values():
            for dim in set(stacked.dims) - {*sizes, self.dim, _VALUES}:
                raise ValueError(f"exog varies along {dim!r}, and the data does not")
            if stacked.ndim == 2:
                rows += [stacked.transpose(self.dim, _VALUES).to_numpy()] * math.prod(sizes.values())
            else:
                whole = stacked.set_dims(sizes | {dim: stacked.sizes[dim] for dim in (self.dim, _VALUES)}).to_numpy()
                rows += list(whole.reshape(-1, *whole.shape[-2:]))
        return tuple(map(str, names)), axes.coordinate(given, self.dim), rows

    def following(self, index: pd.Index) -> "Cube":
        """The cube of the next positions, which `index` labels."""
        data, sizes = self.template, dict(self.template.sizes) | {self.dim: len(index)}
        arrays = (data[name] for name in self.variables)
        blanks = {old.name: (old.dims, blank(float, tuple(map(sizes.get, old.dims))), old.attrs) for old in arrays}
        times = {self.dim: (self.dim, index.rename(self.dim), without(data[self.dim].attrs, {"bounds", "climatology"}))}
        later = data.drop_dims(self.dim).assign(blanks).assign_coords(times)
        return replace(self, template=later, rows=np.arange(len(index)))

    def joined(self, later: "Cube", starts: Sequence[int]) -> "Cube":
        """This cube followed by `later`. `starts` has each series' position at which the later grid begins."""
        options = {"data_vars": "minimal", "coords": "minimal", "compat": "override", "join": "override"}
        template = _xarray().concat([self.template, later.template], self.dim, **options)
        return replace(self, template=template, rows=np.r_[self.rows, later.rows + starts[0]])


def blank(dtype: Any, shape: tuple) -> np.ndarray:
    """An array of zeros that takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)
