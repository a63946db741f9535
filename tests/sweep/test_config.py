import re
from pathlib import Path

import numpy as np
import pytest

import jaxar
from jaxar._sweep.config import Config

GAUSSIAN = {"phi": [0.5], "sigma2": 1}
BASE = {"replications": 2, "lengths": 50, "models": GAUSSIAN, "estimators": {"order": 1}}
CONFIGS = Path(__file__).parents[2] / "configs"


def test_lists_spread_into_a_grid():
    models = {"name": "t", "family": "t", "phi": [[0.5], [0.1, 0.2]], "sigma2": 2, "nu": [3, 4]}
    gaps = [{"kind": "none"}, {"kind": "blocks", "fraction": [0.1, 0.2], "length": 5}]
    grid = {"models": models, "gaps": gaps, "lengths": np.array([50, 60]), "estimators": {"chains": [2, 4]}}
    cells = Config.of(BASE | grid).cells
    assert len(cells) == 4 * 3 * 2
    assert cells[-1].labels() == {
        "grid": "main",
        "model": "t phi=[0.1, 0.2] nu=4",
        "size": 60,
        "gaps": "blocks fraction=0.2",
        "fraction": 0.2,
        "outliers": "none",
    }
    assert cells[-1].scenario.truth.model.innovations.nu == 4
    assert [estimator.options.chains for estimator in cells[0].estimators] == [2, 4]


def test_grids_override_the_shared_keys():
    cells = Config.of(BASE | {"grids": [{"name": "a"}, {"name": "b", "lengths": 70, "replications": 9}]}).cells
    assert [(cell.grid, cell.scenario.size, cell.replications) for cell in cells] == [
        ("a", 50, 2),
        ("b", 70, 9),
    ]


def test_a_model_may_be_given_by_reflection_coefficients():
    (cell,) = Config.of(BASE | {"models": {"reflection": [0.5, -0.4], "sigma2": 1}}).cells
    np.testing.assert_allclose(cell.scenario.truth.model.phi, [0.7, -0.4])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replication": 3}, "unknown key 'replication'; did you mean 'replications'?"),
        ({"models": GAUSSIAN | {"nu": 3}}, "models[0]: unknown key 'nu'"),
        ({"models": {"phi": [0.5]}}, "models[0]: the key 'sigma2' is missing"),
        ({"models": GAUSSIAN | {"sigma2": "1"}}, "sigma2 must be a finite number"),
        ({"models": GAUSSIAN | {"phi": 0.5}}, "phi must be a list of numbers"),
        ({"models": [GAUSSIAN | {"name": "a"}] * 2}, "the name 'a' appears twice"),
        ({"estimators": [{}, {"chain": 2}]}, "estimators[1]: unknown key 'chain'"),
        ({"estimators": {"fixed": {"df": 2}}}, "not 'df'"),
        ({"estimators": {"init": {"phi": [0.5], "sigma": 1}}}, "init: unknown key 'sigma'"),
        ({"estimators": {"max_order": 3, "penalty": 2, "method": "saem-paper"}}, "method 'exact' or 'saem'"),
        ({"estimators": {"family": "gaussian", "max_order": 3}}, "either an order, or a penalty"),
        ({"gaps": {"kind": "random", "fraction": 0.1, "length": 3}}, "gaps[0]: unknown key 'length'"),
        ({"gaps": {"kind": "random", "fraction": 10}}, "fraction must be at least 0 and under 1"),
        ({"gaps": {"kind": "positions", "positions": [50]}}, "do not fit in a length of 50"),
        ({"gaps": {"kind": "blocks", "fraction": 0.1, "length": 20}}, "round to none"),
        ({"outliers": {"kind": "additive", "size": [1]}}, "outliers[0]: unknown key 'size'"),
        ({"grids": [{"name": "a", "seed": 1}]}, "grids[0]: unknown key 'seed'"),
        ({"measures": ["me"]}, "not 'me'"),
        ({"measures": "model_error", "models": GAUSSIAN | {"phi": [1]}}, "needs stationary"),
        ({"observations": 10}, "either lengths or observations"),
        ({"lengths": []}, "lengths is an empty list"),
        ({"replications": 1.5}, "replications must be a whole number"),
    ],
)
def test_a_wrong_config_is_refused_before_anything_is_written(change, message, tmp_path):
    with pytest.raises(ValueError, match=re.escape(message)):
        jaxar.sweep(BASE | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_bad_toml_names_its_file(tmp_path):
    (tmp_path / "study.toml").write_text("lengths = [")
    with pytest.raises(ValueError, match=r"study\.toml"):
        jaxar.sweep(tmp_path / "study.toml")


def test_the_shipped_configs_have_the_papers_cells():
    cells = {path.stem: len(Config.of(path).cells) for path in CONFIGS.glob("*.toml")}
    assert cells == {
        "high_values": 3,
        "broersen": 39,
        "liu_ar1": 27,
        "liu_arp": 1,
        "million": 1,
        "nain": 20,
        "tian": 24,
    }


def test_true_values_are_written_as_a_fit_reports_them():
    mixture = {"family": "t-mixture", "weights": [0.3, 0.7], "loc": [2, -1], "sigma2": [4, 9], "nu": [3, 5]}
    models = [mixture | {"phi": [0.5], "intercept": 10}, GAUSSIAN | {"family": "t", "nu": 3}]
    estimators = [{"family": "t-mixture", "order": 2}, {"family": "gaussian"}]
    mixed, heavy = Config.of(BASE | {"models": models, "estimators": estimators}).cells
    as_mixture, as_gaussian = (estimator.spec.blank() for estimator in mixed.estimators)
    truth = mixed.scenario.true_values(as_mixture)
    assert [truth[name] for name in ("phi[1]", "loc[0]", "loc[1]", "weights[0]", "nu[1]")] == [
        0,
        9,
        12,
        0.7,
        3,
    ]
    assert "sigma2" not in heavy.scenario.true_values(as_gaussian)
