import io
import json
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from jaxar._cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        return pd.read_csv(io.StringIO(self.out))

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def jaxar(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder. `EM` stands for the model that is cheapest to compile."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        words = line.replace("EM", "--family gaussian --method em").split()
        outcome = Outcome(main(words), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def prices(tmp_path):
    """in.csv: 200 month ends of an AR(1) about 50, with gaps at 0, 20 and 90, and a column of text."""
    noise, values = np.random.default_rng(0).normal(size=200), np.zeros(200)
    for t in range(1, 200):
        values[t] = 0.8 * values[t - 1] + noise[t]
    values[[0, 20, 90]] = np.nan
    months = pd.date_range("2000-01-31", periods=200, freq="ME", name="date")
    frame = pd.DataFrame({"price": (50 + values).round(2), "remark": "as is"}, months)
    frame.to_csv(tmp_path / "in.csv")
    return frame["price"]
