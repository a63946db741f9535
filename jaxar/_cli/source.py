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
from jaxar._data.data import Data
from jaxar._data.transforms import Transform
from jaxar._files import Table, read_table
from jaxar._files.cubes import holds_cube
from jaxar._saved import archive


@dataclass(frozen=True)
class Source:
    """A table's series, as the library takes them."""

    table: Table

    @property
    def notes(self) -> tuple[str, ...]:
        return self.table.notes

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
            source = cls(read_table(path, **flags.given(args, (*flags.READING, "exog"))))
        for note in source.table.notes:
            say("warning" if note in source.table.warnings else "note", note)
        source._check_sign(Transform.of(getattr(args, "transform", None)))
        return source

    def _check_sign(self, transform: Transform) -> None:
        """The library would name a position on the grid, and the user needs the row of the file."""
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

    def series(self) -> Any:
        bounds = self.table.bounds
        return Censored(*map(self._cut, bounds)) if bounds else self._cut(self.table.frame)

    def _cut(self, frame: pd.DataFrame) -> Any:
        spans = self.spans
        if len(spans) > 1 and all(span == slice(0, len(frame)) for span in spans):
            return frame
        own = [column.iloc[span] for (_, column), span in zip(frame.items(), spans, strict=True)]
        return own if len(own) > 1 else own[0]

    def call(self, function: Any, args: Namespace, **options: Any) -> Any:
        """A function such as `jaxar.fit`, which must not put the rows on a grid a second time."""
        options |= flags.given(args, ["seed"])
        if self.table.exog:
            groups = [group for group, _ in self.table.origin.series.values()]
            exog = [self.table.exog[group].iloc[span] for group, span in zip(groups, self.spans, strict=True)]
            options["exog"] = exog if len(set(groups)) > 1 else exog[0]
        return function(self.series(), freq="rows", progress=False if args.quiet else None, **options)

    def with_step(self, result: Any) -> Any:
        """The result, knowing again how the grid continues."""
        record = record_of(result)
        return type(result)(replace(record, data=relabelled(record.data, step=self.table.step)))

    def on_grid(self, series: list[np.ndarray]) -> pd.DataFrame:
        """An array for each series, as a frame like the table's."""
        frame = self.table.frame
        values = np.full(frame.shape, np.nan)
        for column, (own, span) in enumerate(zip(series, self.spans, strict=True)):
            values[span, column] = own[span] if len(own) == len(frame) else own
        return pd.DataFrame(values, frame.index, frame.columns)


def relabelled(data: Data, **changes: Any) -> Data:
    def changed(container: Container) -> Container:
        return replace(container, items=tuple(map(changed, container.items)), **changes)

    return replace(data, container=changed(data.container))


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
        made = "a fit, which impute takes" if args.command == "fill" else "the models of jaxar fill"
        raise ValueError(f"{args.file} holds {made}. Name the table for jaxar {args.command}.")
    # Whatever objects it was fitted to in Python, a command wants pandas, oldest first.
    record = record_of(result).with_progress(False if args.quiet else None)
    data = relabelled(record.data, library="pandas", rows=None, time_column=None, outer=record.data.container.cube)
    return type(result)(replace(record, data=data))
