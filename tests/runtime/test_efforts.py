"""How hard the compiler works: at first, and once a program has been called again and again."""

import jax
import numpy as np
import pytest

import jaxar
from jaxar._engines.protocol import Load
from jaxar._runtime import compiler, programs, threads
from jaxar._runtime.compiler import Effort, Job
from jaxar._runtime.workers import Batch, Workers


@pytest.fixture
def compiled(monkeypatch):
    """The effort of each compile. None is pinned, nothing is on disk, and any time at all earns the next effort."""
    monkeypatch.delenv("JAXAR_EFFORT")
    monkeypatch.setenv("JAXAR_NO_CACHE", "1")
    monkeypatch.setattr(compiler, "SECONDS_TO_EARN", (0, 0))
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    efforts, chosen = [], programs.options.chosen
    monkeypatch.setattr(
        programs.options, "chosen", lambda effort, *rest: efforts.append(effort) or chosen(effort, *rest)
    )
    return efforts


def third(_, x):
    return (x / 3,)


def in_use():
    """Run one job, and give the effort that served it once all compiling has ended."""
    (found,) = Batch(Workers.of(), 1, Load(1, 1, 1)).apply(third, (), (np.zeros((1, 2), np.uint32), np.ones((1, 2))))
    assert (found.dtype, found.tolist()) == (float, [[1 / 3] * 2])
    threads.finish()
    (prepared,) = programs._kept.values()
    return prepared.effort


def test_a_program_earns_each_effort_in_turn_and_takes_it_up_with_the_next_job(compiled):
    with jax.enable_x64(False):
        served = [in_use() for _ in range(compiler.JOBS_TO_EARN + 6)]
    assert served == [Effort.LEAST] * (compiler.JOBS_TO_EARN + 1) + [Effort.SOME] * 2 + [Effort.FULL] * 3
    assert compiled == [*Effort]


def test_a_program_that_takes_no_time_earns_nothing(compiled, monkeypatch):
    monkeypatch.setattr(compiler, "SECONDS_TO_EARN", (np.inf, np.inf))
    assert {in_use() for _ in range(20)} == {*compiled} == {Effort.LEAST}


def test_one_job_keeps_to_one_effort(compiled):
    for _ in range(compiler.JOBS_TO_EARN):
        in_use()
    with compiler.one_job(20):
        assert {in_use() for _ in range(20)} == {Effort.LEAST}
    assert in_use() == Effort.SOME


@pytest.mark.parametrize("effort", Effort)
def test_a_pinned_effort_stays(compiled, monkeypatch, effort):
    monkeypatch.setenv("JAXAR_EFFORT", effort.name.lower())
    assert {in_use() for _ in range(20)} == {*compiled} == {effort}


def test_an_unknown_effort_is_refused(monkeypatch):
    monkeypatch.setenv("JAXAR_EFFORT", "most")
    with pytest.raises(ValueError, match="JAXAR_EFFORT must be 'least', 'some' or 'full', not 'most'"):
        jaxar.fit(np.sin(np.arange(50.0) ** 2))


def test_a_batch_starts_at_full_effort_and_a_small_sweep_or_a_lone_series_does_not(compiled):
    work = 2e4
    assert [Job().effort(series, work) for series in (1, 1000)] == [Effort.LEAST, Effort.FULL]
    assert [Job(fits).effort(200, work) for fits in (200, 10**6)] == [Effort.SOME, Effort.FULL]


def test_a_lone_fit_draws_once_for_its_fills_and_intervals(monkeypatch):
    y = np.sin(np.arange(50.0) ** 2)
    y[5::10] = np.nan
    fit, runs, run = jaxar.fit(y), [], Batch.run
    monkeypatch.setattr(Batch, "run", lambda *arguments: runs.append(arguments[1]) or run(*arguments))
    filled, (lower, _) = fit.impute(), fit.interval(0.9)
    assert len(runs) == 1
    np.testing.assert_array_equal(lower, jaxar.fit(y).interval(0.9)[0])
    np.testing.assert_array_equal(filled, fit.impute())
    assert (fit.sample(2, seed=1) != fit.sample(2, seed=2)).any()
