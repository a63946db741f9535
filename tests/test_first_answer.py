"""What a newcomer waits for, in counts. Each test has a new process, JAX's default compilation and no cache."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracles

import jaxar

FILL, EXAMPLE, _ = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text(), re.DOTALL)
WATCH = """
import json, sys, jax
compiled, sizes, compile_ = [], [], jax.stages.Lowered.compile
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))
def counted(lowered):
    sizes.append(lowered.as_text().count(" = "))
    return compile_(lowered)
jax.stages.Lowered.compile = counted
"""


def watched(script, answer="None"):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX"))}
    environment["JAXAR_NO_CACHE"] = "1"
    ending = f"print(json.dumps([sum(compiled), sizes, sorted(sys.modules), {answer}]))"
    command = [sys.executable, "-c", "\n".join([WATCH, script, ending])]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout.splitlines()[-1])


def test_the_readmes_fill_compiles_nothing():
    programs, _, _, gaps = watched(FILL, "[int(co2.isna().sum()), int(filled.isna().sum())]")
    assert (programs, gaps) == (0, [59, 0])


def test_the_readmes_example_compiles_a_few_small_programs():
    answer = "[y.tolist(), fit.model.phi[0], filled[105], fit.standard_errors().phi[0]]"
    programs, sizes, modules, (y, phi, filled, error) = watched(EXAMPLE, answer)
    assert programs == len(sizes) <= 6
    assert sum(sizes) < 25_000
    assert {"matplotlib", "openpyxl", "optax", "scipy.stats"}.isdisjoint(modules)
    # The rest of the suite compiles with less effort.
    fit = jaxar.fit(y)
    np.testing.assert_allclose(
        [phi, filled, error], [*fit.model.phi, fit.impute()[105], *fit.standard_errors().phi], 1e-6
    )


def test_series_of_other_lengths_and_gaps_seldom_compile_again():
    programs, *_ = watched("""
import numpy as np, jaxar
rng = np.random.default_rng(0)
for length in np.linspace(100, 2000, 20).astype(int):
    y = np.convolve(rng.standard_t(4, length), [1, 0.5], "same")
    assert jaxar.fit(np.where(rng.random(length) < rng.uniform(0, 0.3), np.nan, y)).converged
""")
    assert programs <= 4


def test_a_batch_at_full_effort_gives_the_suites_estimates(tmp_path):
    np.save(tmp_path / "y.npy", y := oracles.simulate(0, (400, 300))[1])
    script = f"import numpy as np, jaxar\nfit = jaxar.fit(np.load({str(tmp_path / 'y.npy')!r}))"
    np.testing.assert_allclose(watched(script, "fit.model.phi.tolist()")[-1], jaxar.fit(y).model.phi, rtol=1e-6)
