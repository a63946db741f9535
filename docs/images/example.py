"""Draw example.png: the oil price in 2018 with three stretches hidden, then filled and forecast."""

import io
from importlib import resources
from pathlib import Path

import pandas as pd
from PIL import Image

import jaxar

with (resources.files("jaxar") / "data" / "wti.csv").open() as file:
    price = pd.read_csv(file, index_col="date", parse_dates=True)["price"]
hidden = pd.concat(
    [price["2018-02-20":"2018-03-16"], price["2018-07-16":"2018-08-24"], price["2018-10-22":"2018-11-09"]]
)

fit = jaxar.fit(price.mask(price.index.isin(hidden.index)), transform="log-return")
figure = fit.plot(history=260, horizon=40)
(ax,) = figure.axes
ax.plot(hidden.index, hidden, ".", color="#333333", markersize=2, label="hidden from the fit")
ax.legend(loc="lower left", frameon=False, fontsize="small")
ax.set_title("WTI crude oil, dollars per barrel", loc="left", fontsize="medium", fontweight="bold")

# A palette keeps the file small.
figure.savefig(buffer := io.BytesIO(), dpi=160)
picture = Image.open(buffer).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
picture.save(Path(__file__).with_suffix(".png"), optimize=True)
