"""Each experiment's quick mode runs, and reports the paper's figures beside those of its own sweep."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


@pytest.fixture
def quick(tmp_path):
    def run(name, pictures):
        command = [sys.executable, EXPERIMENTS / f"{name}.py", "--quick", "--output", tmp_path]
        # Compiling is nearly all of the cost here.
        subprocess.run(command, check=True, env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"})
        assert {path.name for path in tmp_path.glob("*.png")} == {f"{name}_{own}.png" for own in pictures}
        summary = pd.read_parquet(tmp_path / "sweep/summary.parquet")
        assert (summary.fits == 4).all()
        assert (summary.failed == 0).all()
        return (tmp_path / "report.md").read_text("utf-8"), pd.read_parquet(tmp_path / "sweep/table.parquet")

    return run


def assert_near(estimates, truth, information):
    """`information` is a lower bound on the Fisher information in each series."""
    assert abs(estimates.mean() - truth) < 4 / (information * len(estimates)) ** 0.5


def test_liu_ar1(quick):
    report, table = quick("liu_ar1", ["figure_1", "figure_2"])
    phi = table[table.grid == "table-1"]["phi[0]"]
    assert f"| t | phi[0] | 0.501 | {phi.median():.4g} |" in report
    assert_near(phi, 0.5, 240)


def test_liu_arp(quick):
    report, table = quick("liu_arp", ["figure_2"])
    assert f"| t, our default | nu | 0.002 | {(table.nu - 1).abs().median():.4g} |" in report
    assert_near(table["phi[0]"], 0.9, 200)


def test_tian(quick):
    report, table = quick("tian", ["estimates"])
    assert "| (0.6, 0.2) | (0.563, 0.239) |" in report
    by_series = table[table.model == "AR(2) phi=[0.6, 0.2]"].groupby(["gaps", "replication"])["phi[1]"]
    assert (by_series.size() == 4).all()
    assert (by_series.max() - by_series.min()).max() < 1e-5
    assert_near(by_series.mean()["one"], 0.2, 90)


def test_high_values(quick):
    report, table = quick("high_values", ["study"])
    own = table[(table.estimator == "least_squares") & (table.gaps == "value slope=0")]["phi[0]"]
    assert f"| {own.mean() - 0.5:.3f} ({own.sem():.3f}) |" in report
    assert_near(own, 0.5, 90)


def test_nain(quick):
    report, table = quick("nain", ["model_1"])
    assert "| 400 | 4 | 0 |" in report
    assert_near(table[table["size"] == 400]["phi[0]"], 0.489, 400)


def test_broersen(quick):
    report, table = quick("broersen", ["table_5", "figure_1"])
    assert "(26.9) |" in next(line for line in report.splitlines() if line.startswith("| penalty 4"))
    fixed = table[table.estimator.str.startswith("fixed")]
    assert (fixed.groupby("replication").log_likelihood.diff().dropna() > -1e-6).all()
    # The true AR(6) is this far from the nearest AR(1), whatever the data.
    unexplained = pd.Series([1 - 0.36**order for order in range(2, 7)]).prod()
    assert (fixed[fixed.order == 1].model_error > 500 * (1 / unexplained - 1)).all()
