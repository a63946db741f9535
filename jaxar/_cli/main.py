"""The entry point: run a command, and turn what goes wrong into a message and an exit status."""

import contextlib
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from jaxar._cli.messages import Exit, say, show_warnings_plainly
from jaxar._cli.parser import build_parser


def run() -> int:
    """Run `main` as a process that seldom collects: imports and tracing make millions of objects but little garbage."""
    gc.set_threshold(200_000, 10, 10)
    status = main()
    if status == Exit.INTERRUPTED:
        # An orderly exit would wait for the compiler. Every file is closed by now.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            show_warnings_plainly()
            # Imported only now, so that help and mistyped flags do not wait for JAX.
            status = importlib.import_module(f"jaxar._cli.commands.{args.command}").run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except (ValueError, OSError, ImportError) as error:
        say("error", str(error))
        return Exit.MISTAKE
    except MemoryError:
        say("error", "There is not enough memory. Take fewer series, values or draws at a time.")
        return Exit.MISTAKE
    return status
