import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxar as library
from jaxar._cli import flags
from jaxar._estimators.solver import Solver
from jaxar._models import registry
from jaxar._models.family import Family
from jaxar._plots.fit import KINDS


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("fit", "FILE"),
        ("fit absent.csv", "Cannot read absent.csv"),
        ("fit in.csv --ord 2", "unrecognized"),
        ("fit in.csv --order 500", "between 0 and 100"),
        ("fit in.csv --column cost", "cost"),
        ("fit in.csv --fix nu", "NAME=VALUE"),
        ("fit in.csv --fix nu=-1", "positive"),
        ("fit in.csv --fix phi=0.5 --fix phi=0.2", "twice"),
        ("fit in.csv --fix phi=0.5,0.2", "needs 1 values"),
        ("fit in.csv --family normal", "family must be one of"),
        ("fit in.csv --method exact", "is fitted by"),
        ("fit in.csv --plot out.bmp", ".png"),
        ("fit in.csv -o out.doc", ".csv"),
        ("fit in.csv -o nowhere/out.csv", "no folder"),
        ("fit in.csv -o same.csv --save same.csv", "different files"),
        ("fit in.csv --save in.csv", "--overwrite"),
        ("fit --example --column cost", "'price'"),
        ("impute in.csv -o ./in.csv", "--overwrite"),
        ("impute in.csv --level 95", "0.95"),
        ("impute in.csv --spike-level 0.1", "--drop-spikes"),
        ("outliers in.csv --level 0.95", "0.01"),
        ("select in.csv --criterion aic --penalty 3", "not both"),
        ("simulate --family gaussian --nu 3", "no --nu"),
        ("simulate --sigma2 1,2", "one value"),
        ("simulate --family t-mixture --loc 1,2,3 --nu 3,4", "3 components"),
        ("simulate --family t-mixture --weights 0.5,0.6", "sum to 1"),
        ("simulate --missing 20", "0.2"),
        ("sweep a.toml -o out --processes 2", "--distributed"),
        ("sweep a.toml -o out --distributed --coordinator localhost", "HOST:PORT"),
        ("sweep a.toml -o out --distributed --coordinator localhost:http", "HOST:PORT"),
        ("impute in.csv --statistic mode", "median"),
    ],
)
def test_a_mistake_gets_a_message_and_writes_nothing(jaxar, prices, line, message):
    before = Path("in.csv").read_bytes()
    outcome = jaxar(line, status=2)
    assert message in outcome.err.partition("jaxar: error: ")[2]
    assert (outcome.out, os.listdir(), Path("in.csv").read_bytes()) == ("", ["in.csv"], before)


def test_the_log_of_zero_names_the_row_of_the_file(jaxar):
    Path("in.csv").write_text("Sales\ndate,units\n2024-01-05,3\n2024-01-04,0\n2024-01-02,2\n2024-01-01,4\n")
    message = jaxar("fit in.csv --transform log", status=2).err
    assert "Row 4 holds 0 for 'units'" in message
    assert "--na=0" in message


def test_overwrite_replaces_the_input(jaxar, prices):
    expected = jaxar("impute in.csv EM").out
    jaxar("impute in.csv EM -o in.csv --overwrite")
    assert Path("in.csv").read_text() == expected


def only_notes(text):
    return all(line.startswith("jaxar: note: ") for line in text.splitlines())


def test_an_interrupt_is_quiet(jaxar, prices, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(library, "fit", interrupted)
    assert only_notes(jaxar("fit in.csv", status=130).err)


def test_a_closed_pipe_is_quiet(jaxar, prices, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        assert only_notes(jaxar("impute in.csv EM", status=141).err)


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from jaxar._cli.main import main; main(['--version']); main(['impute', '--help']);"
        "assert not {'jax', 'pandas', 'numpy', 'matplotlib'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert shown.startswith(f"jaxar {library.__version__}\nusage: jaxar impute")


def test_the_help_names_what_the_library_offers():
    assert set(re.findall(r"[\w-]+", flags.FAMILIES)) - {"or"} == set(registry.named(Family))
    assert set(re.findall(r"[\w-]+", flags.METHODS)) - {"or", "for", "gaussian"} == set(registry.named(Solver))
    assert tuple(KINDS) == flags.PLOT_KINDS
