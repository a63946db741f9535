"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest

import jaxar
from jaxar._cli.main import main
from jaxar._models.ar import flatten

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pages_with("python")
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    assert "jaxar" in names


@pages_with("console")
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"^\$ jaxar (.*)", "".join(blocks(page, "console")), re.MULTILINE)
    assert {main(shlex.split(command, comments=True)) for command in commands} == {0}


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_links_to_a_section_name_one_of_its_page():
    def sections(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", page.read_text())]
    assert len(links) > 50
    assert [link for link in links if link[2] not in sections(link[0].parent / (link[1] or link[0].name))] == []


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs/python.md").read_text()
    names = [*jaxar.__all__, *(name for name in dir(jaxar.Fit) if name[0] != "_"), *jaxar.Status.__members__]
    assert [name for name in names if not re.search(rf"`[^`\n]*\b{name}\b", text)] == []
    assert all(getattr(jaxar, name).__doc__ for name in jaxar.__all__)


def test_an_outlier_has_less_influence_under_t():
    names = runpy.run_path(str(ROOT / "docs/examples/influence.py"))
    assert np.abs(names["heavy"][100:103]).max() < np.abs(names["gaussian"][100:103]).max()
    assert np.isfinite(names["heavy"]).all()


def test_the_network_learns_phi():
    names = runpy.run_path(str(ROOT / "docs/examples/network.py"))
    # The 37 fills of one series alone give phi to about 0.15, and pooling them must do better.
    assert np.sqrt(np.mean((names["learnt"] - 0.8 * names["covariates"]) ** 2)) < 0.15


def test_the_sampler_finds_the_population_and_covers_the_gaps():
    names = runpy.run_path(str(ROOT / "docs/examples/hierarchy.py"))
    draws, truth = names["draws"], names["whole"][names["gaps"]]
    for name, right in (("centre", 0.5), ("spread", 0.15)):
        assert abs(draws[name].mean() - right) < 3.5 * draws[name].std() < 0.2
    lower, upper = np.quantile(draws["fills"], [0.1, 0.9], axis=0)
    assert abs(((lower < truth) & (truth < upper)).mean() - 0.8) < 3.5 * 0.4 / len(truth) ** 0.5


def test_the_days_to_measure_are_the_forecasts_lags():
    names = runpy.run_path(str(ROOT / "docs/examples/design.py"))
    assert names["chosen"].tolist() == [20, 14]
    np.testing.assert_allclose(names["variance"](names["widths"].at[names["chosen"]].set(0)), 1)


def test_a_released_program_of_one_chain_parts_reaches_the_estimate_of_fit():
    path = ROOT / "tests/promises/composed.py"
    names = runpy.run_path(str(path))
    fit = jaxar.fit(names["y"])
    # That of fit has a Monte Carlo error of 0.05 standard errors, and the example's has less.
    misses = (oracles.vector(names["model"]) - oracles.vector(fit.model)) / oracles.vector(fit.standard_errors())
    assert np.abs(misses).max() < 4.5 * 0.05 * 2**0.5
    assert len(path.read_text().splitlines()) < 40
    assert "._" not in path.read_text()


def test_saem_composed_from_public_parts_makes_the_iterates_of_fit():
    path = ROOT / "docs/examples/compose.py"
    names = runpy.run_path(str(path))
    fit, step, state, sizes = jaxar.fit(names["y"]), jax.jit(jaxar.saem.step), names["start"], np.ones(150)
    for number in range(fit.iterations):
        state, info = step(names["key"], state)
        sizes[number] = info.step_size
    found = flatten(names["iterates"](sizes))
    np.testing.assert_allclose(found[: fit.iterations], flatten(fit.trace)[1:], rtol=1e-9)
    assert len(path.read_text().splitlines()) < 40
    assert "._" not in path.read_text()


def test_the_penalised_estimate_is_the_peak_of_the_penalised_likelihood():
    names = runpy.run_path(str(ROOT / "docs/examples/penalty.py"))
    y, phi = np.asarray(names["y"]), float(names["model"].phi[0])
    grid = phi + np.array([-0.03, 0, 0.03])
    profile = [jaxar.fit(y, fixed={"phi": [value]}).log_likelihood() for value in grid]
    bend, slope, _ = np.polyfit(grid, profile - names["RIDGE"] / 2 * grid**2, 2)
    # 270 draws of one chain leave under a tenth of the standard error.
    assert abs(-slope / (2 * bend) - phi) < 0.1 / np.sqrt(-2 * bend)
    assert phi < jaxar.fit(y).model.phi[0] - 0.1
