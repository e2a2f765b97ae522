"""Plots of what a fit took an episode to be, and of what shifts a population."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxclem.diagnostics.scales import other_scales, positive_gaps
from jaxclem.drawing.fonts import find_fonts, literal
from jaxclem.drawing.style import BLUE, GREY, ORANGE, TITLES, panel, panels, plain_log
from jaxclem.errors import InputError
from jaxclem.results.cohort import Cohort
from jaxclem.results.fit import Fit
from jaxclem.results.labels import event_probabilities
from jaxclem.results.notes import lacks_evidence
from jaxclem.results.population import Population
from jaxclem.results.summary import EFFECT_WORDS
from jaxclem.uncertainty.estimates import OBSERVED
from jaxclem.wording import duration

_MOST_EVENTS = 300_000
_MARKS = {"1 ms": 1e-3, "10 ms": 0.01, "0.1 s": 0.1, "1 s": 1, "10 s": 10, "1 min": 60}
_MARKS |= {
    "10 min": 600,
    "1 h": 3600,
    "6 h": 21600,
    "1 day": 86400,
    "1 week": 604800,
    "1 year": 3.15e7,
}


def gaps(result: Fit | Cohort, ax: Axes | None = None) -> Axes:
    """The gaps on a logarithmic axis, split into offspring and parents by probability."""
    record, ax = result._record, panel(ax, (9.0, 3.4))
    fitted = np.random.default_rng(0).permutation(np.flatnonzero(record.estimates.fitted))
    events = np.cumsum(record.subjects.n_events[fitted])
    part = record.take(fitted[: np.searchsorted(events, _MOST_EVENTS) + 1])
    if not (seconds := positive_gaps(part.events) * 86400).size:
        raise InputError("There are no fitted gaps to show. Fit more events.")
    parent = event_probabilities(part)[~part.events.is_first]
    least = max(np.quantile(seconds, 0.002), np.median(part.events.resolution) * 86400 / 4)
    edges = np.geomspace(least / 1.01, max(seconds.max(), least) * 1.01, 61)
    ax.hist(
        [np.maximum(seconds, least)] * 2, edges.tolist(), weights=[1 - parent, parent],
        stacked=True, color=[BLUE, ORANGE], label=["within an episode", "before a new episode"],
    )  # fmt: skip
    for bar in ax.containers[-1]:
        bar.set(hatch="///", edgecolor="white", linewidth=0)
    cutoff = record.estimates.observed[~lacks_evidence(record), OBSERVED.index("cutoff_minutes")]
    cutoff = cutoff[np.isfinite(cutoff)] / 1440
    chosen = float(np.median(cutoff)) if cutoff.size else np.nan
    if np.isfinite(chosen):
        ax.axvline(chosen * 86400, color="black", label=f"implied cut-off: {duration(chosen)}")
    for scale in other_scales(record.events, chosen):
        ax.axvline(
            scale * 86400, color=GREY, linestyle=":", label=f"another scale: {duration(scale)}"
        )
    ax.set(xscale="log", xlabel="Gap since the previous event", ylabel="Events")
    marks = {label: at for label, at in _MARKS.items() if edges[0] <= at <= edges[-1]}
    if len(marks) > 1:
        ax.set_xticks(list(marks.values()), list(marks))
        ax.minorticks_off()
    else:
        ax.set_xlabel("Gap since the previous event (seconds)")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def effects(population: Population, axes: np.ndarray | None = None) -> np.ndarray:
    """The factor that each covariate puts on episodes a day, size and length, with its interval."""
    table: pd.DataFrame = population.effects
    axes = panels(axes, len(EFFECT_WORDS), size=(3.6, 1.4 + 0.3 * table["covariate"].nunique()))
    for ax, name in zip(axes, EFFECT_WORDS, strict=True):
        own = table[table["parameter"] == name]
        estimate, lower, upper = np.exp(own[["estimate", "lower", "upper"]].to_numpy().T)
        ax.hlines(range(len(own)), lower, upper, color=BLUE)
        ax.plot(estimate, range(len(own)), "o", color=BLUE)
        ax.axvline(1, color=GREY, linewidth=0.8)
        ax.set(xscale="log", ylim=(len(own) - 0.5, -0.5), xlabel="Factor")
        ax.set_yticks(
            range(len(own)), [literal(c[:30]) if ax is axes[0] else "" for c in own["covariate"]]
        )
        ax.set_title(TITLES[name].split(" (")[0], fontsize="medium")
        plain_log(ax.xaxis)
        find_fonts(ax)
    return axes
