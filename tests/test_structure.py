"""What import-linter does not see: private members, doubled names, options, and the cost of a new family or solver."""

import ast
import dataclasses
import inspect
import os
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import jaxar
from jaxar._cli import flags
from jaxar._cli.parser import build_parser
from jaxar._data.reading import Keys
from jaxar._files import read_table
from jaxar._models.spec import Spec
from jaxar._results.options import Options

SOURCE = Path(jaxar.__file__).parent
TREES = {path.relative_to(SOURCE).as_posix(): ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py")}
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def private(name):
    return name.startswith("_") and not name.startswith("__") and name not in OF_NAMED_TUPLES


def test_no_module_uses_anothers_private_members():
    found = []
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        own |= {
            getattr(node, "attr", None) or node.id
            for node in nodes
            if isinstance(getattr(node, "ctx", 0), ast.Store) and isinstance(node, ast.Name | ast.Attribute)
        }
        found += [
            (path, node.attr)
            for node in nodes
            if isinstance(node, ast.Attribute)
            and private(node.attr)
            and node.attr not in own
            # What a class inherits is its own.
            and getattr(node.value, "id", None) != "self"
            # Python documents this one as public.
            and ast.unparse(node) != "os._exit"
        ]
        found += [
            (path, alias.name)
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
            if private(alias.name)
        ]
    assert found == []


def test_a_class_name_means_one_thing():
    homes = defaultdict(list)
    for path, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not private(node.name):
                homes[node.name].append(path)
    # Each kernel and solver has a state and an info record, which go by their module's name.
    assert {name for name, paths in homes.items() if len(paths) > 1} == {"State", "Info"}


def defaults(function):
    return {name: own.default for name, own in inspect.signature(function).parameters.items()}


MODEL, RUN = defaults(Spec.of), {field.name: field.default for field in dataclasses.fields(Options)}


def test_signatures_follow_the_declared_options():
    assert defaults(jaxar.fit).keys() == {
        "y",
        "method",
        "pool",
        "freq",
        "times",
        *Keys._fields,
        *flags.TERMS,
        *MODEL,
        *RUN,
    }
    for function in (jaxar.fit, jaxar.select, jaxar.saem.init, jaxar.saem.run, jaxar.ratio.run):
        assert {name: own for name, own in defaults(function).items() if (MODEL | RUN).get(name, own) != own} == {}
    assert defaults(jaxar.saem.init) == defaults(jaxar.saem.run)
    assert defaults(jaxar.saem.run).keys() >= MODEL.keys()
    for function in (jaxar.em.run, jaxar.exact.run):
        assert {name: own for name, own in defaults(function).items() if MODEL.get(name, own) != own} == {}


def test_flags_follow_the_declared_options():
    assert {*flags.MODEL, *flags.ESTIMATOR, "seed"} == {"method", "pool", *flags.TERMS, *MODEL, *RUN} - {
        "init",
        "progress",
    }
    assert set(flags.READING) == defaults(read_table).keys() - {"source", "exog"}
    parsed = vars(build_parser().parse_args(["fit", "--example"]))
    assert {parsed[name] for name in (*flags.MODEL, *flags.ESTIMATOR, *flags.READING)} == {None}


@pytest.mark.slow
def test_a_new_family_and_a_new_solver_are_a_file_each(tmp_path):
    here = Path(__file__).parent / "extensions"
    shutil.copytree(SOURCE, tmp_path / "jaxar")
    shutil.copy(here / "contaminated.py", tmp_path / "jaxar/_models")
    shutil.copy(here / "least_squares.py", tmp_path / "jaxar/_estimators")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, here / "use.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
