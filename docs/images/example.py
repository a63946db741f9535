"""Draw example.png: carbon dioxide in the 1960s with two stretches hidden, then filled and forecast."""

import io
from importlib import resources
from pathlib import Path

import pandas as pd
from PIL import Image

import jaxar

with (resources.files("jaxar") / "data" / "co2.csv").open() as file:
    co2 = pd.read_csv(file, index_col="date", parse_dates=True)["co2"][:"1968"]
hidden = pd.concat([co2["1965-07":"1965-12"], co2["1967-03":"1967-08"]])

figure = jaxar.auto(co2.mask(co2.index.isin(hidden.index))).plot(history=310, horizon=40)
(ax,) = figure.axes
ax.plot(hidden.index, hidden, ".", color="#333333", markersize=2, label="hidden")
ax.legend(loc="upper left", frameon=False, fontsize="small", ncols=2)
ax.set_title("Carbon dioxide at Mauna Loa, parts per million", loc="left", fontsize="medium", fontweight="bold")

# A palette keeps the file small.
figure.savefig(buffer := io.BytesIO(), dpi=160)
picture = Image.open(buffer).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
picture.save(Path(__file__).with_suffix(".png"), optimize=True)
