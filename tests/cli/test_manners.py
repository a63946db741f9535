import os
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

import jaxar as library
from jaxar._cli import cache, flags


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


def test_an_interrupt_is_quiet(jaxar, prices, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(library, "fit", interrupted)
    assert jaxar("fit in.csv", status=130).err == ""


def test_a_closed_pipe_is_quiet(jaxar, prices, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        assert jaxar("impute in.csv EM", status=141).err == ""


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from jaxar._cli.main import main; main(['--version']); main(['impute', '--help']);"
        "assert not {'jax', 'pandas', 'numpy', 'matplotlib'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert shown.startswith(f"jaxar {library.__version__}\nusage: jaxar impute")


def test_the_choices_are_the_librarys():
    from jaxar._estimators.target import FAMILIES
    from jaxar._fitting.options import MethodName
    from jaxar._plots.fit import KINDS

    assert (tuple(FAMILIES), get_args(MethodName), tuple(KINDS)) == (
        flags.FAMILIES,
        flags.METHODS,
        flags.PLOT_KINDS,
    )


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """A stand-in for JAX's configuration, in a home of its own."""

    class Settings(dict):
        jax_compilation_cache_dir = None
        update = dict.__setitem__

    monkeypatch.setattr("jax.config", Settings())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    monkeypatch.delenv("JAXAR_NO_CACHE", raising=False)
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    return sys.modules["jax"].config


def test_the_cache_goes_in_the_users_folder(settings, tmp_path):
    cache.turn_on()
    assert settings.pop("jax_compilation_cache_dir") == str(tmp_path / "jaxar")
    assert settings == {"jax_persistent_cache_min_compile_time_secs": 0}


def test_the_cache_stays_where_the_user_put_it(settings):
    settings.jax_compilation_cache_dir = "elsewhere"
    cache.turn_on()
    assert settings == {"jax_persistent_cache_min_compile_time_secs": 0}


def test_the_cache_can_be_off_or_impossible(settings, tmp_path, monkeypatch):
    (tmp_path / "jaxar").touch()
    cache.turn_on()
    (tmp_path / "jaxar").unlink()
    monkeypatch.setenv("JAXAR_NO_CACHE", "1")
    cache.turn_on()
    assert (settings, os.listdir(tmp_path)) == ({}, [])


def test_a_later_process_runs_the_programs_that_the_first_traced(jaxar, prices, tmp_path):
    environment = os.environ | {"JAXAR_NO_CACHE": "0", "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-m", "jaxar", "fit", "in.csv", "--family", "gaussian", "--method", "em"]

    def run():
        out = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
        return out, {path: path.stat().st_mtime_ns for path in (tmp_path / "cache/traced").iterdir()}

    (first, traced), (second, again) = run(), run()
    assert first == second == jaxar("fit in.csv EM").out
    assert traced == again != {}
    next(iter(traced)).write_bytes(b"damaged")
    assert run()[0] == first
