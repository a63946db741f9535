"""Families and solvers are found, not listed, so that a new one is one new file."""

import functools
import importlib
import pkgutil
from typing import Any, TypeVar

Base = TypeVar("Base")


@functools.cache
def _import_all(package: str) -> None:
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")


def named(base: type[Base]) -> dict[str, type[Base]]:
    """The subclasses that have a `name` of their own, once every module beside `base` is imported."""
    _import_all(base.__module__.rpartition(".")[0])
    found: list[Any] = [base]
    for kind in found:
        found += kind.__subclasses__()
    return {kind.name: kind for kind in found if isinstance(vars(kind).get("name"), str)}
