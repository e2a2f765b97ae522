"""What the experiments share: arguments, output, and the paper's settings."""

import argparse
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd

import jaxclem

matplotlib.use("Agg")

EPISODE = ["alpha", "gamma", "mu1", "mu0", "rho1", "rho0"]
FOURIER = jaxclem.Model(hazard="fourier")
OCTOBER = {"start": "2020-10-01", "end": "2020-10-31"}
NEW_YORK = "America/New_York"


def setting(gamma, mu, rho1, rho0, swing):
    beta = [-swing, -swing, swing]
    return dict(zip([*EPISODE, "beta"], [0.6, gamma, mu, mu, rho1, rho0, beta], strict=True))


PAPER_SETTINGS = [
    setting(0.5, 0.5, 10.0, 15.0, 2.0),
    setting(0.5, 0.5, 10.0, 15.0, 3.0),
    setting(1.0, 0.5, 10.0, 15.0, 2.0),
    setting(0.5, 1.0, 10.0, 15.0, 2.0),
    setting(0.5, 0.5, 20.0, 30.0, 2.0),
]
# About five episodes a day, with gaps of minutes.
DAYTIME = np.array([0.5, -1.0, 1.2, 2.1, 2.0, 2.2, 1.9])
MONTH_SETTING = {**setting(0.5, 0.5, 100.0, 150.0, 0.0), "beta": DAYTIME}


def kinds_params(count, seed=0):
    """For three or more kinds."""
    rng = np.random.default_rng(seed)
    switch = rng.uniform(0.4, 1, (count, count)) * (1 - np.eye(count))
    opening = rng.uniform(0.5, 1, count)
    return {
        "opening": opening / opening.sum(),
        "gamma": 1.0,
        "mu": rng.uniform(0.3, 1, count),
        "rho": rng.uniform(100, 400, count),
        "switch": switch / switch.sum(1, keepdims=True),
        "beta": DAYTIME,
    }


def parser(doc, *paths):
    """With `--out`, and a positional argument for each data file that `paths` names."""
    found = argparse.ArgumentParser(description=doc)
    for name in paths:
        found.add_argument(name, type=Path)
    found.add_argument("--out", type=Path, default=Path("out"), help="for figures and tables")
    return found


def show(title, table, digits=3, index=False):
    text = table.to_string(index=index, float_format=lambda value: f"{value:.{digits}f}")
    print(f"\n{title}\n{text}", flush=True)


def save(axes, folder, name):
    from matplotlib import pyplot

    folder.mkdir(parents=True, exist_ok=True)
    figure = np.ravel(axes)[0].figure
    figure.savefig(folder / name, dpi=110)
    pyplot.close(figure)
    print(f"Wrote {folder / name}")


def own_phone(path):
    """The tweets from Trump's own phone, which match the paper's monthly counts."""
    rows = pd.read_csv(path)
    iphone = (rows["client"] == "iphone") & (rows["time"] >= "2017-03")
    return jaxclem.read_events(
        rows[(rows["client"] == "android") | iphone], tz=NEW_YORK, quiet=True
    )


def accounts(events, odd):
    """Half of the Congress accounts. The even ones tune the priors; the odd ones test them."""
    return events[events["user"].str[1:].astype(int) % 2 == odd]
