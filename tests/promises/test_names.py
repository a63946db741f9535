"""A program written against any release keeps working. The records beside this file may grow, and never change."""

import dataclasses
import inspect
import pkgutil
import tomllib
from inspect import Parameter
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxar

RECORDS = [tomllib.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("names*.toml"))]


def recorded(part):
    """Each name in this part of any release's record, with what is recorded of it."""
    return pytest.mark.parametrize(
        ("name", "was"), sorted({pair for record in RECORDS for pair in record[part].items()})
    )


def find(name):
    owner, _, last = f"jaxar.{name}".rpartition(".")
    return getattr(pkgutil.resolve_name(owner), last)


def fields(kind):
    names = kind._fields if issubclass(kind, tuple) else [field.name for field in dataclasses.fields(kind)]
    return [name for name in names if not name.startswith("_")]


def breaks(old, new):
    """The arguments for which a call that suits the old signature would fail, or mean something else, in the new."""
    places, found = list(new.parameters), []
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if was.kind is Parameter.VAR_KEYWORD:
            kept = any(own.kind is was.kind for own in new.parameters.values())
        elif now is None or (was.default is not Parameter.empty and repr(now.default) != repr(was.default)):
            kept = False
        elif was.kind is Parameter.KEYWORD_ONLY:
            kept = now.kind in (was.kind, Parameter.POSITIONAL_OR_KEYWORD)
        else:
            kept = now.kind is was.kind and places.index(name) == place
        found += [] if kept else [name]
    added = [own for name, own in new.parameters.items() if name not in old.parameters]
    optional = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return found + [own.name for own in added if own.default is Parameter.empty and own.kind not in optional]


def signature(arguments):
    return inspect.signature(eval(f"lambda {arguments}: None", {"inf": np.inf}))


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("y, order=1, seed=0, *, lags=None, **more", []),
        ("y, lags=None, order=1, *, seed=0", ["order"]),
        ("y, *, order=1, seed=0", ["order"]),
        ("x, order=1, *, seed=0", ["y", "x"]),
        ("y, order=1, *, seed=False", ["seed"]),
        ("y, order=1, *, seed=0, lags", ["lags"]),
    ],
)
def test_what_counts_as_a_break(new, broken):
    assert breaks(signature("y, order=1, *, seed=0"), signature(new)) == broken


@recorded("exports")
def test_names_are_exported(name, was):
    module, names = pkgutil.resolve_name(name), was
    assert [name for name in names.split() if name not in module.__all__ or not hasattr(module, name)] == []


@recorded("calls")
def test_arguments_keep_their_names_places_and_defaults(name, was):
    assert breaks(signature(was), inspect.signature(find(name))) == []


@recorded("properties")
def test_properties_stay_properties(name, was):
    kind = find(name)
    stored = fields(kind) if dataclasses.is_dataclass(kind) else []
    wanted = [own for own in was.split() if own not in stored]
    assert [own for own in wanted if not hasattr(kind, own) or callable(getattr(kind, own))] == []


@recorded("tuples")
def test_tuples_unpack_as_before(name, was):
    assert issubclass(find(name), tuple)
    assert fields(find(name)) == was.split()


@recorded("dataclasses")
def test_fields_keep_their_order(name, was):
    wanted = was.split()
    assert [own for own in fields(find(name)) if own in wanted] == wanted


def test_status_codes_and_the_warning():
    for record in RECORDS:
        assert {name: int(jaxar.Status[name]) for name in record["status"]} == record["status"]
    assert issubclass(jaxar.FitWarning, UserWarning)
    assert isinstance(jaxar.__version__, str)


KEY = jax.random.key(0)
Y = np.where(np.arange(20) == 7, np.nan, np.sin(np.arange(20.0)))
MODEL = jaxar.AR(np.float64(0), np.array([0.5]), jaxar.StudentT(1.0, 4.0))


def shapes(function):
    """The shapes of what a function returns, which cost no compiling."""
    return jax.tree.map(lambda leaf: leaf.shape, jax.eval_shape(function))


def test_a_layout_unpacks_and_is_a_static_argument():
    lanes, rows, dense = layout = jaxar.layout_of(Y, 1)
    assert (layout.lanes, layout.rows, layout.dense) == (lanes, rows, dense)
    assert hash(layout) == hash(jaxar.layout_of(Y, 1))


def test_what_the_kernel_returns():
    def run():
        state, info = jaxar.gibbs.step(KEY, jaxar.gibbs.init(KEY, MODEL, Y), MODEL)
        assert (type(state), type(info)) == (jaxar.gibbs.State, jaxar.gibbs.Info)
        return state.series, state.weights, info.swapped

    assert shapes(run) == ((20,), (20,), ())


def test_what_saem_returns():
    def run():
        state, info = jaxar.saem.step(KEY, jaxar.saem.init(KEY, Y, layout=jaxar.layout_of(Y, 1)))
        assert (type(state), type(info)) == (jaxar.saem.State, jaxar.saem.Info)
        return jax.tree.leaves(state.model), [state.status, state.iteration, state.done, *info]

    assert shapes(run) == ([(), (1,), (), ()], [()] * 6)


def test_what_a_run_returns():
    def run():
        model, status, iterations, trace = result = jaxar.em.run(Y, 2, iterations=3)
        assert type(result) is jaxar.Result
        return jax.tree.leaves(model), jax.tree.leaves(trace), [status, iterations, result.converged]

    assert shapes(run) == ([(), (2,), ()], [(4,), (4, 2), (4,)], [()] * 3)


def test_what_the_simulators_return():
    def run():
        y, times = jaxar.plant_outliers(KEY, jaxar.simulate(KEY, MODEL, 20), np.array([5.0, 6.0]))
        return jaxar.delete_at_random(KEY, y, 0.1), jaxar.delete_blocks(KEY, y, 0.2, 2), times

    assert shapes(run) == ((20,), (20,), (2,))
