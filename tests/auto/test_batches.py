"""Series go through the search together and on all cores, and none of that may show in a fill."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal

import jaxar
from jaxar._auto import bands, exploration, tasks
from jaxar._runtime import cores

pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")


def table(length):
    """Columns with and without a season, a transform, outages, a gap at an edge, and enough values."""
    rng, time = np.random.default_rng(0), np.arange(length)
    values = signal.lfilter([1], [1, -0.7], rng.standard_t(4, (9, length)))
    values[:6] += 50 + 5 * np.sin(time * np.pi / 6)
    values[2:4], values[8] = np.exp(values[2:4] / 8), values[8] > 0
    values[rng.random(values.shape) < np.linspace(0.02, 0.4, 9)[:, None]] = np.nan
    values[0, :2] = values[1, 40:70] = values[4, -20:] = values[7, 10:] = np.nan
    return pd.DataFrame(values.T, pd.date_range("1900", periods=length, freq="MS"))


def test_a_fill_without_neighbours_is_the_same_alone_and_in_any_batch(monkeypatch):
    y = table(120)
    best = jaxar.auto(y, joint=False)
    for name, column in y.items():
        alone = jaxar.auto(column)
        np.testing.assert_array_equal(alone.impute(), best.impute()[name])
        np.testing.assert_array_equal(alone.interval(0.9)[1], best.interval(0.9)[1][name])
    monkeypatch.setattr(exploration, "_VALUES_IN_A_PACK", 500)
    monkeypatch.setattr(tasks, "_VALUES_IN_A_STACK", 2000)
    pd.testing.assert_frame_equal(jaxar.fill(y.iloc[:, ::-1], joint=False)[y.columns], best.impute(), check_exact=True)


def test_the_number_of_cores_changes_no_bit(monkeypatch):
    y, found = table(200).iloc[:, :4], []
    y += 3 * np.random.default_rng(1).normal(size=(200, 1)) * y.std().to_numpy()
    monkeypatch.setattr(cores, "_LEAST_FOR_THREADS", 1)
    for count in (1, 5):
        monkeypatch.setattr(cores, "available", lambda count=count: count)
        best = jaxar.auto(y)
        found.append([best.impute(), *best.interval(0.9), best.apply(y).forecast(2).interval(0.9)[1]])
    assert best._record.joints
    np.testing.assert_array_equal(np.vstack(found[0]), np.vstack(found[1]))


@pytest.mark.parametrize(("count", "depth"), [(1, 1), (70, 1), (1100, 5), (1100, 90)])
def test_each_block_of_bands_has_the_inverse_of_its_own_matrix(count, depth):
    rng = np.random.default_rng(0)
    block = rng.uniform(-1, 1, (count, depth)) * (np.arange(count)[:, None] + np.arange(depth) < count)
    block[:, 0] = 2 * depth
    dense = sum(np.diag(block[: count - below, below], -below) for below in range(depth))
    inverse, pull = linalg.inv(dense + np.tril(dense, -1).T), rng.normal(size=count + 2)
    # Before it stand a block that is not positive, and an empty one.
    entries = np.concatenate([[1, 2, 1, 0], block.ravel()])
    factor = bands.cholesky(bands.Bands(entries, np.array([2, 0, count]), np.array([2, 1, depth])))
    np.testing.assert_allclose(bands.solve(factor, pull), [np.nan, np.nan, *inverse @ pull[2:]], atol=1e-9)
    np.testing.assert_allclose(bands.variances(factor), [np.nan, np.nan, *np.diag(inverse)], atol=1e-9)
