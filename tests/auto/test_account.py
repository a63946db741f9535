"""The assessment, the report, and the same from the command."""

import io
import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import jaxar
from jaxar._cli.main import main
from tests.auto.test_routine import HOURS, of_kind

pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
NAME = '<script src="//x">$a_{$ & é'


def test_the_errors_of_a_random_walk_are_those_of_theory():
    rng = np.random.default_rng(0)
    y = rng.normal(size=6000).cumsum()
    y[rng.random(len(y)) < 0.05] = np.nan
    row = jaxar.auto(y).assess().set_index("length").loc["1"]
    assert row.missing == np.sum(np.isnan(y) & ~np.isnan(np.roll(y, 1) + np.roll(y, -1)))
    for name, spread in ("error", 0.5**0.5), ("line", 0.5**0.5), ("last", 1):
        assert abs(row[name] / spread - np.sqrt(2 / np.pi)) < 4 * np.sqrt((1 - 2 / np.pi) / row.hidden * 2)
    assert abs(row.coverage - 0.9) < 4 * np.sqrt(0.09 / row.hidden * 2)
    assert np.isnan(row.neighbours)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(
        {name: of_kind("real", np.random.default_rng(1)) + rng.normal(size=len(HOURS)) / 9 for name in (NAME, "b")}
    )
    y = y.round(2).mask(rng.random(y.shape) < 0.05)[:500]
    y.iloc[200:215, 0] = np.nan
    return y.rename_axis("time")


def test_each_rival_is_what_it_is_called(table):
    best = jaxar.auto(table)
    found = best.assess()
    outage = found.set_index(["series", "length"]).loc[NAME, "6 to 25"]
    assert outage.missing >= 15
    assert max(outage.error, outage.neighbours) < min(outage.profile, outage.season) / 4
    assert outage.profile < outage.line
    pd.testing.assert_frame_equal(best["b"].assess(), found[found.series == "b"].reset_index(drop=True), rtol=0.1)
    assert not best.assess(seed=1).error.equals(found.error)


@pytest.mark.parametrize("kind", ["amount", "cumulative", "angle", "category"])
def test_each_kind_is_assessed_and_reported_without_gaps_of_its_own(kind, tmp_path):
    best = jaxar.auto(of_kind(kind, np.random.default_rng(0))[:600], kind=kind)
    found = best.assess()
    assert (found.missing == 0).all()
    assert np.average(found.coverage, weights=found.hidden) > 0.75
    assert np.average(found.error / found["last"], weights=found.hidden) < 1
    best.report(tmp_path / "page.html")
    assert ("do not add up" in (tmp_path / "page.html").read_text()) == (kind in ("angle", "category"))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_and_the_json_have_the_facts_of_python(table, tmp_path, capfd):
    table.to_csv(tmp_path / "in.csv")
    assert main(["fill", str(tmp_path / "in.csv"), "--json", "--report", str(tmp_path / "page.html")]) == 0
    facts, page, best = json.loads(capfd.readouterr().out), Page(tmp_path / "page.html"), jaxar.auto(table)
    assert "script" not in page.tags
    assert [link[:10] for link in page.links] == ["data:image"] * 6
    assert NAME in page.texts
    assert [series["missing"] for series in facts["series"]] == table.isna().sum().tolist()
    assert len(facts["gaps"]) == len(best.gaps())
    np.testing.assert_allclose([row["error"] for row in facts["assessment"]], best.assess().error)
    np.testing.assert_allclose([row["total"] for row in facts["series"][1]["totals"]], best.totals("D")["b", "total"])
    assert f"{facts['assessment'][0]['error']:.4g}" in page.texts


def test_the_flags_of_the_routine(table, tmp_path, capfd):
    source, out, y = str(tmp_path / "in.csv"), str(tmp_path / "out.csv"), table["b"]
    y.to_csv(source)
    best = jaxar.auto(y, holidays="US")
    assert main(["fill", source, "--holidays", "US", "--causal", "--decimals", "auto", "--mark", "-o", out]) == 0
    filled = pd.read_csv(out, dtype={"b_filled": str})
    np.testing.assert_allclose(filled.b, best.impute(causal=True, decimals=2))
    assert filled.b_filled.tolist() == y.isna().astype(int).astype(str).tolist()
    capfd.readouterr()
    assert main(["fill", source, "--holidays", "US", "--assess"]) == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(capfd.readouterr().out)).error, best.assess().error)
    assert main(["forecast", source, "--auto", "--holidays", "US", "--horizon", "3", "-o", out]) == 0
    np.testing.assert_allclose(pd.read_csv(out).forecast, best.forecast(3).point)
    for command, flags in ("fill", ["--causal", "--level", "0.9"]), ("forecast", ["--auto", "--order", "2"]):
        assert main([command, source, *flags]) == 2
        assert flags[1] in capfd.readouterr().err
