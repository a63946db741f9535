"""What a command says besides its results: lines on standard error, and its exit status."""

import enum
import sys
import warnings


class Exit(enum.IntEnum):
    """A command's exit status. Python itself exits with 1 after a traceback, which is a fault of jaxar's."""

    DONE = 0
    MISTAKE = 2
    SOME_FAILED = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141


def say(kind: str, text: str) -> None:
    print(f"jaxar: {kind}: {text}", file=sys.stderr)


def show_warnings_plainly() -> None:
    """Show each line of a warning once, without Python's file and line. Call this within `warnings.catch_warnings`."""
    said = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        for line in str(message).splitlines():
            if line not in said:
                said.add(line)
                say("warning", line)

    warnings.showwarning = show
    warnings.filterwarnings("always", category=UserWarning, module="jaxar")
