"""One device, four devices, two processes, and a run that is killed all give one answer."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

WORKER = Path(__file__).with_name("worker.py")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    # Compiling is nearly all of the cost here.
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("cache")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }

    def exit_codes(*commands, devices=1):
        environment = os.environ | settings | {"JAX_NUM_CPU_DEVICES": str(devices)}
        started = [subprocess.Popen([sys.executable, WORKER, *own], env=environment) for own in commands]
        try:
            return [process.wait(1200) for process in started]
        finally:
            for process in started:
                process.kill()

    return exit_codes


@pytest.fixture(scope="module")
def alone(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    assert run([folder, "saem em", "9"]) == [0]
    table = pd.read_parquet(folder / "sweep/table.parquet")
    assert set(table.status) <= {"converged", "nu_at_bound"}
    assert table["phi[0]"].nunique() == 36
    return folder


def assert_same(folder, alone, method, rank=0):
    for ours, theirs in (("sweep/table.parquet",) * 2, (f"summary-{rank}.parquet", "summary-0.parquet")):
        expected = pd.read_parquet(alone / theirs)
        found = pd.read_parquet(folder / ours)
        expected = expected.loc[expected.estimator == method, found.columns].reset_index(drop=True)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(np.fromfile(folder / f"{method}-{rank}"), np.fromfile(alone / f"{method}-0"), rtol=1e-9)


def last_run(folder):
    return json.loads((folder / "sweep/record.json").read_text())["runs"][-1]


def test_a_killed_sweep_resumes(run, alone, tmp_path):
    assert run([tmp_path, "em", "9", "killed"]) == [-9]
    assert not (tmp_path / "sweep/table.parquet").exists()
    assert run([tmp_path, "em", "9"]) == [0]
    assert last_run(tmp_path)["fits"] == 9
    assert_same(tmp_path, alone, "em")


def test_four_devices(run, alone, tmp_path):
    assert run([tmp_path, "saem", "9"], devices=4) == [0]
    assert last_run(tmp_path)["devices"] == {"cpu": 4}
    assert_same(tmp_path, alone, "saem")


def test_two_processes(run, alone, tmp_path):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    # The last chunk is one series, which leaves the second process with nothing to do.
    assert run(*([tmp_path, "em", "8", address, rank] for rank in "01")) == [0, 0]
    assert last_run(tmp_path)["processes"] == 2
    assert not (tmp_path / "unused").exists()
    for rank in (0, 1):
        assert_same(tmp_path, alone, "em", rank)
        refusals = (tmp_path / f"refusals-{rank}").read_text()
        assert "config differs in seed" in refusals
        assert "the same data" in refusals
