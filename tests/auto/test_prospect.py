"""The forecasts of `auto`."""

import numpy as np
import pytest
from scipy import signal, special

import jaxar
from jaxar._auto import structural


def test_the_filters_agree_with_dense_algebra():
    rng, length, steps = np.random.default_rng(0), 14, 3
    time = np.arange(length + steps)
    design = np.array([np.sin(np.pi * time / 2), np.cos(np.pi * time / 2), rng.normal(size=len(time))])
    y = np.r_[0, rng.normal(size=length - 1).cumsum()]
    y[5] = np.nan
    model = structural.Structure(design, np.ones(2), np.full(2, 4), length)
    (filtered,), seen = model.run(y[None]), np.flatnonzero(~np.isnan(y))[1:]
    move = np.diag([1, structural.SLOPE_KEPT, 1, structural.SWING_KEPT, 1, 1, 1])
    move[0, 1:3] = 1
    loadings = np.array(
        [
            [view @ np.linalg.matrix_power(move, max(t - s, 0)) * (s <= t) for s in time]
            for t, view in enumerate(model.views)
        ]
    )
    means, variances, logs = [], [], []
    for first, shocks, noise in zip(model.first, model.shocks, model.grid.noise, strict=True):
        sizes = np.vstack([np.r_[0, first[1:]], np.tile(shocks, (len(time) - 1, 1))])
        whole = np.einsum("tsk,usk,sk->tu", loadings, loadings, sizes) + noise * np.eye(len(time))
        # The differences from the first value are free of the vague level.
        whole = whole - whole[0] - whole[:, :1] + whole[0, 0]
        weights, inner = (
            np.linalg.solve(whole[np.ix_(seen, seen)], np.c_[y[seen], whole[seen, length]]).T,
            whole[np.ix_(seen, seen)],
        )
        squares = weights[0] @ y[seen]
        means.append(weights[1] @ y[seen])
        variances.append((whole[length, length] - weights[1] @ whole[seen, length]) * squares / len(seen))
        logs.append(-(len(seen) * np.log(squares) + np.linalg.slogdet(inner)[1]) / 2)
    shares = special.softmax(logs + model.grid.log_prior)
    mean, spreads = shares @ means, model.spreads(filtered, steps)
    assert model.expected(filtered, np.array([length - 1]), 1)[0, 0] == pytest.approx(mean, rel=1e-4)
    assert spreads[0] ** 2 == pytest.approx(shares @ (variances + np.square(means - mean)), rel=1e-4)
    np.testing.assert_allclose(model.deviations(filtered, steps, 20_000, rng).std(0), spreads, rtol=4 / 200)


@pytest.mark.parametrize("phi", [0.5, 1])
def test_short_series_with_a_drift_and_noise_are_covered(phi):
    rng = np.random.default_rng(0)
    whole = signal.lfilter([1], [1, -phi], rng.normal(size=(150, 36))) + rng.normal(size=(150, 36)) / 2
    whole += rng.normal(size=(150, 1)) * np.arange(36) / 3
    ahead = jaxar.auto(whole[:, :30], seasons=None).forecast(6)
    lower, upper = ahead.interval(0.9)
    shares = ((lower < whole[:, 30:]) & (whole[:, 30:] < upper)).mean(1)
    assert abs(shares.mean() - 0.9) < 0.05 + 2 * shares.std() / len(shares) ** 0.5
    assert np.abs(ahead.point - whole[:, 30:]).mean() < np.abs(whole[:, 29:30] - whole[:, 30:]).mean()


def test_a_long_autoregression_has_its_own_forecasts():
    y = signal.lfilter([1], [1, -1.5, 0.8], np.random.default_rng(0).normal(size=3000))
    ahead, exact = jaxar.auto(y).forecast(30), jaxar.fit(y, 2, family="gaussian").forecast(30)
    widths = np.diff(exact.interval(0.9), axis=0)[0]
    assert (np.abs(ahead.point - exact.point) < widths / 10).all()
    # The first steps follow the size of the last few innovations.
    np.testing.assert_allclose(np.diff(ahead.interval(0.9), axis=0)[0, 20:], widths[20:], rtol=0.15)


def test_a_near_forecast_is_the_start_of_a_far_one_and_paths_have_its_law():
    rng = np.random.default_rng(0)
    best = jaxar.auto(np.exp(np.sin(np.arange(90) * np.pi / 6) / 3 + rng.normal(size=90).cumsum() / 20), seasons=[12])
    near, far = best.forecast(5), best.forecast(40)
    np.testing.assert_allclose(near.interval(), np.array(far.interval())[:, :5])
    np.testing.assert_allclose(near.point, far.point[:5])
    paths, (lower, upper) = far.paths(4000), far.interval(0.8)
    np.testing.assert_allclose(((lower < paths) & (paths < upper)).mean(0), 0.8, atol=4.5 * np.sqrt(0.16 / 4000))


def test_only_a_total_that_is_known_to_be_one_never_falls():
    y = 100 + np.random.default_rng(0).exponential(size=30).cumsum()
    assert (jaxar.auto(y, kind="cumulative").forecast(3).paths(500) >= y[-1]).all()
    assert (jaxar.auto(y).forecast(3).paths(500) < y[-1]).any()


def test_one_wild_value_long_ago_hardly_moves_a_forecast():
    y = 20 + signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=120))
    clean, spoilt = (
        np.array(jaxar.auto(one).forecast(3).interval(0.9)) for one in (y, y + 15 * (np.arange(120) == 50))
    )
    np.testing.assert_allclose(spoilt, clean, atol=0.1 * np.ptp(clean[:, 0]))
