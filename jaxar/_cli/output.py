"""Where a command's results go."""

import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxar._api.base import BaseResult, posterior_of
from jaxar._cli import flags
from jaxar._cli.messages import Exit
from jaxar._files import atomic_path, protect_input, write_frame
from jaxar._files.atomic import PathLike, check_writable, write_bytes
from jaxar._files.cubes import check_cube_writable, holds_cube, names_cube
from jaxar._files.formats.compression import inner_suffix
from jaxar._files.writers import results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_picture(path: str | None) -> None:
    if path is not None and inner_suffix(path) not in _PICTURES:
        raise ValueError(f"Cannot draw to {path}. Use .png, .svg, .pdf or .jpg.")


def check_destinations(args: Namespace, source: PathLike | None = None) -> None:
    """Refuse before the work what could not be written after it."""
    named = flags.given(args, ["output", "save", "plot", "report"])
    check_picture(args.plot)
    for name in (name for name in ("save", "report") if named.get(name) == "-"):
        raise ValueError(f"--{name} needs the name of a file.")
    for name in (name for name in ("json", "assess") if args.output == "-" and getattr(args, name, False)):
        raise ValueError(f"--{name} and --output - would both write to standard output.")
    # A filled file may keep the extension that it came with, whatever that is.
    kept = args.command in ("impute", "fill") and not getattr(args, "totals", None)
    kept = kept and inner_suffix(args.output) == inner_suffix(source)
    if not names_cube(args.output) and (not kept or holds_cube(source)):
        results.check_suffix(inner_suffix(args.output))
    paths = [path for path in named.values() if path != "-"]
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError(f"--output, --save{', --report' * ('report' in named)} and --plot need different files.")
    for path in paths:
        (check_cube_writable if path == args.output and names_cube(path) else check_writable)(path)
        if source is not None and (args.example or not args.overwrite):
            protect_input(source, path)


def print_text(text: str) -> None:
    write_bytes(f"{text}\n".encode(), None)


def write_table(frame: pd.DataFrame, args: Namespace) -> None:
    """Write a table that is the whole result to --output, or else print it as CSV. With --json, print it as JSON."""
    if args.json:
        write_bytes(results.render(frame.reset_index(allow_duplicates=True), ".json"), None)
    if not args.json or args.output:
        write_frame(frame, args.output)


def write_picture(figure: "Figure", destination: str) -> None:
    with atomic_path(destination) as path:
        figure.savefig(path, format=Path(destination).suffix[1:].lower(), dpi=150)


def failures(result: BaseResult) -> int:
    """How many series have no model."""
    return len(posterior_of(result).data) - len(posterior_of(result).lags())


def finish(result: BaseResult, args: Namespace, draw: Callable[[], "Figure"]) -> Exit:
    """Write any --plot, and give the exit status. A few failures are no error: often a column is not meant to fit."""
    if args.plot:
        write_picture(draw(), args.plot)
    return Exit.SOME_FAILED if failures(result) >= (1 if args.strict else len(posterior_of(result).data)) else Exit.DONE
