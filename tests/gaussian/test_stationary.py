import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxar._engines.common.passes import taking
from jaxar._engines.stationary import stationary
from jaxar._engines.stationary.schedule import Plan, arrange, choose_plan, condensed

PHI = np.array([0.75, 0.25, -0.19])
WALK, JUMP = Plan(steps=512), Plan()
log_likelihood = jax.jit(stationary.log_likelihood, static_argnums=5)
_in_blocks, _in_turn = (
    jax.jit(jax.value_and_grad(stationary.log_likelihood, (0, 1, 2)), static_argnums=5) for _ in range(2)
)
both_ways = pytest.mark.parametrize("plan", [WALK, JUMP], ids=["walk", "jump"])


distances = st.lists(st.sampled_from([1, 1, 1, 1, 2, 3, 11]), min_size=1, max_size=40)


def series_with(distances):
    values = np.random.default_rng(len(distances)).normal(size=len(distances))
    padding = (0, 40 - len(distances))
    return np.pad(values, padding, constant_values=np.nan), np.pad(np.cumsum(distances) - 7, padding)


@both_ways
@given(distances, st.lists(st.floats(-0.33, 0.33), min_size=3, max_size=3))
def test_any_pattern_of_gaps_matches_dense_algebra(oracle, plan, distances, phi):
    arguments = 0.3, np.round(phi, 6), 2.0, *series_with(distances)
    assert log_likelihood(*arguments, plan) == pytest.approx(oracle.dense(*arguments), rel=1e-10)


@pytest.mark.parametrize(("order", "missing"), [(0, 0.3), (1, 0.97), (12, 0.1)])
def test_the_chosen_plan_holds_the_series(oracle, order, missing):
    phi = 0.4 * (-0.5) ** np.arange(order)
    arguments = 0.3, phi, 2.0, *oracle.pack(oracle.simulate(0, phi, int(90 / (1 - missing)), missing), 128)
    plan = choose_plan(*arguments[3:], order)
    assert (plan.steps is None) == (missing > 0.9)
    assert log_likelihood(*arguments, plan) == pytest.approx(oracle.dense(*arguments), rel=1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("noise", [1, 1e-4, 0])
def test_condensed_windows_keep_the_size_of_even_a_tiny_error(noise, dtype):
    rng, times = np.random.default_rng(0), np.delete(np.arange(204), [50, 51, 90, 160])
    columns = np.stack([np.cos(times * np.pi / 3) + noise * rng.normal(size=200), np.ones(200)]).astype(dtype)
    whole = arrange(columns, np.ones(200, bool), times, 3, Plan(steps=32))
    short = condensed(whole)
    assert short.values.shape == (2, 4, 32 + 8)
    np.testing.assert_array_equal(short.values[..., :32], whole.values[..., :32])
    # The first filter leaves only the noise of this wave.
    for weights in [[1, -1, 1, 0], [0, 0, 0, 0]], *rng.normal(size=(3, 2, 4)):
        sizes = [np.linalg.norm(np.tensordot(weights, np.float64(one.values[..., 32:]))) for one in (short, whole)]
        rounding = 16 * np.finfo(dtype).eps * np.linalg.norm(whole.values) * np.linalg.norm(weights)
        assert sizes[0] == pytest.approx(sizes[1], abs=rounding)


def test_similar_batches_share_a_plan(oracle):
    batches = [[oracle.pack(oracle.simulate((i, j), PHI, 500, 0.2), 512) for j in range(20)] for i in range(5)]
    assert len({choose_plan(*map(np.array, zip(*batch, strict=True)), 3) for batch in batches}) == 1


@pytest.mark.parametrize("plan", [Plan(steps=32), Plan(gaps=2), Plan(bits=3)])
def test_a_plan_that_is_too_small_gives_nan(plan):
    assert np.isnan(log_likelihood(0.0, PHI[:1], 1.0, *series_with([1, 2, 3, 11] * 5), plan))


@both_ways
def test_no_stationarity_gives_nan(plan):
    assert np.isnan(log_likelihood(0.3, np.array([0.7, 0.5, 0.0]), 2.0, *series_with([1, 2, 1, 1]), plan))


@both_ways
def test_derivatives_match_finite_differences_and_ignore_the_padding(oracle, plan):
    values, times = series_with([1, 2, 1, 1, 1, 1, 11, 1, 3, 1, 1, 1, 1, 2])
    point = np.r_[0.3, PHI, 2.0, values]

    def apply(function, point, *rest):
        return function(point[0], point[1:4], point[4], point[5:], times, *rest)

    @jax.jit
    def derivatives(point, direction):
        return jax.jvp(jax.grad(lambda at: apply(stationary.log_likelihood, at, plan)), (point,), (direction,))

    direction, step = np.random.default_rng(0).normal(size=point.size), 1e-6
    gradient, curvature = derivatives(point, direction)
    differences = [
        (apply(oracle.dense, point + move) - apply(oracle.dense, point - move)) / (2 * step)
        for move in step * np.eye(point.size)
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-7, equal_nan=False)
    above, below = (derivatives(point + sign * step * direction, direction)[0] for sign in (1, -1))
    np.testing.assert_allclose(curvature, (above - below) / (2 * step), rtol=1e-6, atol=1e-7, equal_nan=False)


@pytest.mark.parametrize(("dtype", "nearness"), [(np.float64, 2.0**-40), (np.float32, 2.0**-20)])
def test_huge_gaps_near_a_unit_root_match_the_closed_form(dtype, nearness):
    distances = np.array([1, 1, 5, 1, 1000, 1, 2, 10**9, 1, 1])
    decay = distances * np.log1p(-nearness)
    deviations = np.sqrt(np.r_[1, -np.expm1(2 * decay)] / (nearness * (2 - nearness)))
    values = np.cumsum(np.random.default_rng(0).normal(size=11)).astype(dtype)
    expected = stats.norm.logpdf(values, np.r_[0, np.exp(decay) * values[:-1]], deviations).sum()

    # The second coefficient is 0, but brings in the matrices.
    value = log_likelihood(0.0, np.array([1 - nearness, 0]), 1.0, values, np.r_[0, distances.cumsum()], JUMP)
    assert value.dtype == dtype
    # The powers of a pole this near to 1 keep only half of their digits.
    assert float(value) == pytest.approx(expected, abs=float(np.finfo(dtype).eps) ** 0.5)


@both_ways
@pytest.mark.parametrize("phi", [PHI[:1], PHI, np.poly([0.999, 0.99, -0.9])[1:] * -1], ids=["1", "3", "near-unit"])
def test_the_filter_in_logarithmic_depth_has_the_same_value_and_slopes(oracle, plan, phi):
    arguments = 0.3, phi, 2.0, *series_with([1, 2, 1, 1, 11, 3, 1, 1, 1, 40] * 3 + [1, 2, 1])
    with taking("parallel"):
        value, slopes = _in_blocks(*arguments, plan)
    assert value == pytest.approx(oracle.dense(*arguments), rel=1e-7)
    wanted = _in_turn(*arguments, plan)[1]
    np.testing.assert_allclose(np.hstack(slopes), np.hstack(wanted), rtol=1e-6)
