"""The processor time and peak memory of the commands on a cube of 200 × 200 pixels by 240 months, from Zarr to Zarr.

python benchmarks/cube.py [impute] [fill]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import xarray as xr
from workloads import Workload

SIDE, MONTHS = 200, 240


def write(path: Path) -> None:
    """Make the cube. A third of its pixels are empty, and a tenth of the other values are missing."""
    values = Workload((0.7,), 4.0, MONTHS, 0.1).series(SIDE * SIDE).astype(np.float32)
    values[: len(values) // 3] = np.nan
    coords = {"lat": range(SIDE), "lon": range(SIDE), "time": pd.date_range("2000", periods=MONTHS, freq="MS")}
    cube = xr.DataArray(values.reshape(SIDE, SIDE, MONTHS), coords, name="anomaly").transpose("time", ...)
    cube.chunk(lat=50, lon=50).to_dataset().to_zarr(path, consolidated=False)


if __name__ == "__main__":
    print(peers.machine())
    peers.header("command", "processor time", "peak memory", "gaps left in pixels with values")
    with tempfile.TemporaryDirectory() as folder:
        write(source := Path(folder, "in.zarr"))
        for command in sys.argv[1:] or ["impute", "fill"]:
            target = Path(folder, f"{command}.zarr")
            process = subprocess.Popen([sys.executable, "-m", "jaxar", command, source, "--output", target])
            _, status, usage = os.wait4(process.pid, 0)
            seconds = usage.ru_utime + usage.ru_stime
            filled = xr.load_dataset(target, engine="zarr", consolidated=False).anomaly
            left = int((filled.isnull() & filled.notnull().any("time")).sum()) if status == 0 else "failed"
            peers.row(command, f"{seconds:.0f} s", f"{usage.ru_maxrss / 2**20:.2f} GiB", left)
