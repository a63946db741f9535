"""Sweeps with the user's functions, other truths and gaps, the measures of a whole result, and a paper's table."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.arima_process import ArmaProcess

import jaxar
from jaxar._cli.main import main
from jaxar._sweep import run

BASE = {
    "replications": 400,
    "lengths": [200],
    "models": {"name": "AR", "phi": [0.6], "sigma2": 1},
    "gaps": {"kind": "random", "fraction": 0.2, "keep_first": 1},
    "estimators": {"family": "gaussian", "method": "em"},
}


def near(summary, quantity, value, slack=0):
    row = summary.set_index("quantity").loc[quantity]
    assert abs(row["mean"] - value) < 4 * row.se + slack, quantity


def level(key, y):
    return {"level": jnp.nanmean(y), "se_level": jnp.nanstd(y) / jnp.sqrt((~jnp.isnan(y)).sum())}


def noise(key, length, scale):
    return 3 + scale * jax.random.normal(key, (length,))


def moments(key, estimate, y, complete):
    gaps, squares = jnp.isnan(y), complete**2
    return {
        "missing": gaps.mean(),
        "runs": (gaps[1:] & ~gaps[:-1]).mean(),
        "hidden": (gaps * complete).mean(),
        "products": jnp.array(
            [squares.mean(), (complete[1:] * complete[:-1]).mean(), (squares[1:] * squares[:-1]).mean()]
        ),
    }


def test_every_part_may_be_a_function():
    models = {"function": noise, "scale": [1, 2], "truth": {"level": 3}}
    config = BASE | {"models": models, "gaps": lambda key, y: jnp.arange(len(y)) < 100, "estimators": level}
    result = jaxar.sweep(config | {"measures": ["intervals", moments]})
    assert set(result.table.observed) == {100}
    for scale in (1, 2):
        summary = result.summary[result.summary.model == f"noise scale={scale}"]
        for quantity, value in ("level", 3), ("coverage_level", 0.946), ("width_level", 0.389 * scale), ("hidden", 1.5):
            near(summary, quantity, value)
    assert result.summary.truth[0] == 3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"estimators": lambda key, y: np.nanmean(np.asarray(y))}, "traced array"),
        ({"estimators": lambda key, y: {"size": y[0]}}, "'size' appears twice"),
        ({"gaps": lambda key, y: y[1:]}, "shape"),
        ({"gaps": {"kind": "chain", "fraction": 0.8, "length": 2}}, "at least 4"),
        ({"models": {"phi": [], "sigma2": 1, "arch": 0.5, "garch": 0.5}}, "sum under 1"),
    ],
)
def test_a_part_that_cannot_work_is_refused_before_anything_is_written(change, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        jaxar.sweep(BASE | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_store_resumes_only_with_the_same_function(tmp_path):
    def shifted(key, y, by):
        return jnp.nanmean(y) + by

    config = BASE | {"estimators": partial(shifted, by=1), "replications": 8}
    first = jaxar.sweep(config, tmp_path)
    assert first.record["config"]["estimators"]["python"] == "shifted"
    assert jaxar.sweep(config | {"estimators": partial(shifted, by=1)}, tmp_path).record["runs"][-1]["fits"] == 0
    for other in (level, partial(shifted, by=2)):
        with pytest.raises(ValueError, match="differs in estimators"):
            jaxar.sweep(config | {"estimators": other}, tmp_path)
    for named in ({"function": "os.system"}, {"function": first.record["config"]["estimators"]}):
        with pytest.raises(ValueError, match="cannot name code"):
            jaxar.sweep(config | {"estimators": named})


def test_fills_forecasts_and_intervals_have_the_scores_of_theory():
    def oracle(key, y):
        return jaxar.AR(0.0, jnp.array([0.6]), jaxar.Gaussian(1.0))

    config = BASE | {"measures": ["standard_errors", "intervals", "fills", "forecasts"], "level": 0.9, "horizon": 1}
    config |= {"gaps": {"kind": "positions", "positions": [20, 50, 90]}, "estimators": [BASE["estimators"], oracle]}
    summary = jaxar.sweep(config).summary
    fitted, known = (summary[summary.estimator == name] for name in ("em", "oracle"))
    near(fitted, "se_phi[0]", np.sqrt(0.64 / 196), 0.001)
    near(fitted, "coverage_phi[0]", 0.9)
    for stem, spread in ("fill", 1.36**-0.5), ("forecast", 1):
        near(known, f"{stem}_error", spread * np.sqrt(2 / np.pi))
        near(known, f"{stem}_crps", spread / np.sqrt(np.pi))
        near(known, f"{stem}_coverage", 0.9)
        near(known, f"{stem}_width", 2 * spread * stats.norm.ppf(0.95), 1e-6)


def test_the_built_in_truths_and_gaps_have_their_laws():
    def summary(**changes):
        return jaxar.sweep(BASE | {"estimators": level, "measures": moments, "lengths": [500]} | changes).summary

    arma = summary(
        models={"phi": [0.6], "ma": [0.5], "sigma2": 1}, gaps={"kind": "chain", "fraction": 0.3, "length": 4}
    )
    for lag, value in enumerate(ArmaProcess([1, -0.6], [1, 0.5]).acovf(2)):
        near(arma, f"products[{lag}]", value)
    near(arma, "missing", 0.3)
    near(arma, "runs", 0.3 / 4)
    garch = summary(
        models={"phi": [], "sigma2": 1, "arch": 0.2, "garch": 0.5}, gaps={"kind": "value", "fraction": 0.3, "slope": 2}
    )
    # The kurtosis of GARCH(1, 1), and the first autocorrelation of its squares.
    kurtosis, correlation = 3 * 0.51 / (0.51 - 0.08), 0.2 * (1 - 0.1 - 0.25) / (1 - 0.2 - 0.25)
    near(garch, "products[0]", 1)
    near(garch, "products[2]", 1 + correlation * (kurtosis - 1))
    near(garch, "missing", 0.3)
    assert garch.set_index("quantity")["mean"]["hidden"] > 0.2


def test_t_fits_choose_their_order_and_pools_their_phi():
    models = {"family": "t", "phi": [0.4, 0.4], "sigma2": 1, "nu": 4}
    chosen = jaxar.sweep(
        BASE | {"replications": 8, "models": models, "estimators": {"max_order": 3, "penalty": 10}}
    ).table
    assert (chosen.order == 2).all()
    assert (chosen["phi[2]"] == 0).all()
    estimators = {"family": "gaussian", "pool": ["phi"], "panel": 60}
    pooled = jaxar.sweep(
        BASE | {"replications": 8, "lengths": [30], "estimators": estimators, "measures": "standard_errors"}
    ).summary
    near(pooled, "phi[0]", 0.6)
    near(pooled, "se_phi[0]", np.sqrt(0.64 / (60 * 23)), 0.005)


def test_a_time_limit_holds_from_the_first_chunk(monkeypatch):
    now, rows = [0.0], run._rows

    def slow(*arguments):
        now[0] += 0.01 * len(arguments[3])
        return rows(*arguments)

    monkeypatch.setattr(run, "_rows", slow)
    monkeypatch.setattr(run, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    summary = jaxar.sweep(
        BASE | {"estimators": level, "replications": 10**5, "lengths": [50, 60]}, time_limit=20
    ).summary
    assert 20 <= now[0] < 21.3
    assert summary.fits.min() > 0.6 * summary.fits.max()


def test_the_table_and_the_figure(tmp_path):
    (config := tmp_path / "study.toml").write_text(
        "replications = 400\nlengths = [200, 100]\nmodels = {phi = [0.6], sigma2 = 1}\n"
        'estimators = {name = "50% $_x", family = "gaussian", method = "em"}\n'
    )
    flags = ["--table", str(tmp_path / "t.tex"), "--plot", str(tmp_path / "p.png"), "--quantity", "phi[0]"]
    assert main(["sweep", str(config), "-o", str(tmp_path / "out"), *flags]) == 0
    result = jaxar.sweep(config, tmp_path / "out")
    row, table = result.summary.query("quantity == 'phi[0]'").iloc[0], result.pivot("phi[0]")
    assert table.index.tolist() == [("phi[0] bias", 200), ("phi[0] bias", 100)]
    assert table.iloc[0, 0] == f"{row.bias:.4f} ({row.se:.4f})"
    assert result.pivot("phi[0]", "rmse", columns="size", digits=2).iloc[0, 0].startswith(f"{row.mse**0.5:.2f}")
    assert r"50\% \$\_x" in (text := (tmp_path / "t.tex").read_text())
    assert table.iloc[1, 0] in text
    assert (tmp_path / "p.png").stat().st_size > 5000
    np.testing.assert_allclose(result.plot("phi[0]").axes[0].containers[0][0].get_ydata()[0], row.bias)
