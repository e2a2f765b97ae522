"""Plots of how well a model fits."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxclem.inference.goodness import GoodnessOfFit
from jaxclem.plots.style import BLUE, GREY, RED, Panels, find_fonts, literal, panels, plain_log
from jaxclem.prediction.residuals import ResidualChecks


def envelope(table: pd.DataFrame, ax: Axes, title: str) -> None:
    ax.fill_between(
        table["mean"],
        table["lower"],
        table["upper"],
        color=GREY,
        alpha=0.3,
        linewidth=0,
        label="simulations",
    )
    ax.plot(table["mean"], table["observed"], color=BLUE, label="data")
    ax.set(
        xlim=(0, 1), ylim=(0, 1), xlabel="Simulated share of shorter gaps", ylabel="Observed share"
    )
    ax.set_title(title, fontsize="medium")


def _law(table: pd.DataFrame, ax: Axes, name: str) -> None:
    moving = (table[["observed", "model"]].max(axis=1) > 0.002) & (
        table[["observed", "model"]].min(axis=1) < 0.9999
    )
    table = table[moving | moving.shift(1, fill_value=False) | (not moving.any())]
    gap = table["gap"] * (1 if name == "F2" else 1440)
    ax.fill_between(
        gap, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0, label="95% band"
    )
    ax.plot(gap, table["observed"], color=BLUE, label="data")
    ax.plot(gap, table["model"], "--", color=RED, label="model")
    ax.set(
        ylim=(0, 1.02),
        ylabel="Share of shorter gaps",
        xlabel="Rescaled wait" if name == "F2" else "Gap (minutes)",
    )
    ax.set_title(literal(table.attrs["title"][:36]), fontsize="medium")
    if name != "F2":
        ax.set_xscale("log")
        plain_log(ax.xaxis)


def _titled(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    return {name: table for name, table in tables.items() if table.attrs.get("title")}


def panel_count(checks: GoodnessOfFit) -> int:
    return len(_titled(checks.envelopes)) + len(_titled(checks.laws))


def goodness_of_fit(found: GoodnessOfFit, axes: Panels | None = None) -> np.ndarray:
    """Each gap distribution within the envelope of the simulations, then each law's check.

    Of many kinds, it shows the two commonest.
    """
    axes = panels(axes, panel_count(found))
    tables = [*_titled(found.envelopes).items(), *_titled(found.laws).items()]
    for ax, (name, table) in zip(axes, tables, strict=True):
        if "model" in table:
            _law(table, ax, name)
        else:
            envelope(table, ax, literal(table.attrs["title"][:36]))
        if name in ("all", "F2"):
            ax.legend(frameon=False, loc="lower right")
        find_fonts(ax)
    return axes


def residuals(found: ResidualChecks, axes: Panels | None = None) -> np.ndarray:
    """A QQ plot of the time-rescaling residuals, and their autocorrelations."""
    quantiles, lags = axes = panels(axes, 2, size=(4.2, 3.2))
    quantiles.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    quantiles.plot(found.qq["expected"], found.qq["observed"], ".", color=BLUE, markersize=4)
    quantiles.set(
        xlabel="Unit exponential", ylabel="Residual", title=f"KS p = {found.ks_p_value:.2g}"
    )
    lags.axhspan(
        *np.array([-1.96, 1.96]) / np.sqrt(len(found.qq)),
        color=GREY,
        alpha=0.25,
        linewidth=0,
    )
    lags.bar(np.arange(len(found.autocorrelation)) + 1, found.autocorrelation, 0.4, color=BLUE)
    lags.set(
        xlabel="Lag (events)",
        ylabel="Autocorrelation",
        title=f"Ljung–Box p = {found.autocorrelation_p_value:.2g}",
    )
    return axes
