"""Warnings that point at the user's own line."""

import inspect
import warnings

from jaxar._models.status import FitWarning


def warn(text: str) -> None:
    """Give a `FitWarning` at the first caller outside this package, whose depth varies with the method and result."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxar."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, FitWarning, stacklevel=level)
