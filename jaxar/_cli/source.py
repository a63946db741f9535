"""A command's FILE: a table, or something that was saved."""

from argparse import Namespace
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

import jaxar
from jaxar._api.base import record_of
from jaxar._cli import flags, output
from jaxar._cli.cubes import CubeSource
from jaxar._cli.messages import say
from jaxar._data.censored import Censored
from jaxar._data.containers import Container
from jaxar._data.transforms import Transform
from jaxar._files import Table, read_table
from jaxar._files.cubes import holds_cube
from jaxar._saved import archive

_NOT_JOINT = ("components", "intercept", "random_walk", "method", "max_components", "penalty", "pool", *flags.LAYERS)


@dataclass(frozen=True)
class Source:
    """A table's series, as the library takes them."""

    table: Table
    notes: tuple[str, ...]

    @classmethod
    def read(cls, args: Namespace, name: str = "wti.csv") -> Any:
        """A `Source`, or for NetCDF and Zarr a `CubeSource`."""
        if holds_cube(args.file):
            return CubeSource.read(args)
        if args.dim is not None:
            raise ValueError("--dim is for NetCDF and Zarr. Name a table's column of times with --time.")
        if getattr(args, "shrinkage", None) is not None and not args.joint:
            raise ValueError("--shrinkage goes with --joint.")
        with resources.as_file(resources.files("jaxar") / "data" / name) as example:
            path = example if args.example else args.file
            output.check_destinations(args, path)
            table = read_table(path, **flags.given(args, (*flags.READING, "exog")))
        for note in table.notes:
            say("warning" if note in table.warnings else "note", note)
        source = cls(table, table.notes)
        source._check_sign(Transform.of(getattr(args, "transform", None)))
        return source

    def _check_sign(self, transform: Transform) -> None:
        """Name the row of the file that the transform refuses, where the library would name a position on the grid."""
        frame = self.table.bounds[1] if self.table.bounds else self.table.frame
        for name in frame.columns[transform.refuses(frame).any()][:3]:
            values = frame[name].to_numpy()
            first = int(transform.refuses(values).argmax())
            value = repr(float(values[first])).removesuffix(".0")
            text = (
                f"Row {self.table.row_number(name, first)} holds {value} for {name!r}, which has no "
                f"{'square root' if transform.rooted else 'logarithm'}. "
                f"If it marks a gap, pass --na={value}. Otherwise use --transform diff, or none."
            )
            if frame.shape[1] == 1:
                raise ValueError(text)
            say("warning", text)

    @cached_property
    def spans(self) -> list[slice]:
        """The part of the grid that each series has rows for. Its forecasts start where that ends."""
        origin = self.table.origin
        by_id = pd.Series(origin.positions).groupby(origin.groups)
        first, last = np.asarray(by_id.min()), np.asarray(by_id.max())
        return [slice(int(first[group]), int(last[group]) + 1) for group, _ in origin.series.values()]

    def _cut(self, frame: pd.DataFrame) -> Any:
        spans = self.spans
        if len(spans) > 1 and all(span == slice(0, len(frame)) for span in spans):
            return frame
        columns = [column.iloc[span] for (_, column), span in zip(frame.items(), spans, strict=True)]
        return columns if len(columns) > 1 else columns[0]

    def call(self, function: Any, args: Namespace, **options: Any) -> Any:
        """Call a function such as `jaxar.fit` on the series, which it must not put on a grid a second time."""
        options |= flags.given(args, ["seed", "shrinkage"])
        groups, exog = [group for group, _ in self.table.origin.series.values()], self.table.exog
        if args.joint:
            self._check_system(args, groups)
            # In a system each id of a long table gets all the rows, so that none need be cut.
            y, spans = self.table.frame, [slice(None)] * len(groups)
        else:
            bounds, spans = self.table.bounds, self.spans
            y = Censored(*map(self._cut, bounds)) if bounds else self._cut(self.table.frame)
        if exog:
            covariates = [exog[group].iloc[span] for group, span in zip(groups, spans, strict=True)]
            options["exog"] = covariates if len(set(groups)) > 1 else covariates[0]
        return function(y, freq="rows", progress=False if args.quiet else None, **options)

    def _check_system(self, args: Namespace, groups: list[int]) -> None:
        """Refuse the flags and the tables that do not go with `--joint`."""
        for name in [*flags.given(args, _NOT_JOINT), *["drop_spikes"] * getattr(args, "drop_spikes", False)]:
            flag = "no-intercept" if name == "intercept" else name.replace("_", "-")
            raise ValueError(f"--{flag} is not for a vector model.")
        if self.table.bounds:
            raise ValueError("The file has censored values, which a vector model cannot take. Leave out --joint.")
        if self.table.exog and len(set(groups)) > 1:
            raise ValueError("With --joint the series share their covariates, and here each id has its own.")

    def with_step(self, result: Any) -> Any:
        """The result, knowing again how the grid continues."""
        return _relabelled(type(result), record_of(result), step=self.table.step)

    def on_grid(self, series: list[np.ndarray]) -> pd.DataFrame:
        """An array for each series, as a frame like the table's."""
        frame = self.table.frame
        cells = np.full(frame.shape, np.nan)
        for column, (values, span) in enumerate(zip(series, self.spans, strict=True)):
            cells[span, column] = values[span] if len(values) == len(frame) else values
        return pd.DataFrame(cells, frame.index, frame.columns)


def _relabelled(kind: type, record: Any, **changes: Any) -> Any:
    def changed(container: Container) -> Container:
        return replace(container, items=tuple(map(changed, container.items)), **changes)

    return kind(replace(record, data=replace(record.data, container=changed(record.data.container))))


def is_saved(args: Namespace) -> bool:
    return args.file not in (None, "-") and archive.is_archive(args.file)


def load(args: Namespace, kinds: Any, model_flags: tuple[str, ...]) -> Any:
    """The result in FILE, which must be one of these kinds."""
    if flags.given(args, (*flags.READING, "dim", *model_flags)):
        raise ValueError(
            f"{args.file} is a saved fit, which has its data and its model. Leave out the flags that read a "
            "file or describe a model, or name the table to fit it again."
        )
    output.check_destinations(args, args.file)
    if not isinstance(result := jaxar.load(args.file), kinds):
        made = "the models of jaxar fill" if isinstance(result, jaxar.Auto) else "a fit, which impute takes"
        raise ValueError(f"{args.file} holds {made}. Name the table for jaxar {args.command}.")
    # Whatever objects it was fitted to in Python, a command wants pandas, oldest first.
    record = record_of(result).with_progress(False if args.quiet else None)
    cube = record.data.container.cube
    return _relabelled(type(result), record, library="pandas", rows=None, time_column=None, outer=cube)
