"""The report's content, for one fit, one user over time, or a cohort."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxclem import analysis, plots
from jaxclem.arguments import Moment
from jaxclem.errors import InputError
from jaxclem.estimation.covariates import is_of_time, of_users
from jaxclem.fitting.result import Result
from jaxclem.plots.checks import panel_count
from jaxclem.plots.covariates import draw_days, draw_effects
from jaxclem.plots.over_time import default_names
from jaxclem.plots.style import find_fonts, literal, title
from jaxclem.results import summary
from jaxclem.results.cohort import Cohort
from jaxclem.results.effects import Comparison
from jaxclem.results.fit import Fit
from jaxclem.results.population import Population
from jaxclem.results.verdict import curve_in, verdict
from jaxclem.wording import counted, number, printable

_PANEL_WIDTH = 4.0  # inches; at this width labels stay legible on a phone
_FEW_USERS = 10  # below this, components and groups would describe noise
_TESTED_FITS, _TESTED_EVENTS = 100, 20_000  # bound the time that the check of fit takes
_FEWEST_SIMULATIONS = 19  # that allow a test at the 5% level
_MOST_BY_DAY = 3  # covariates that get a picture over time
DISTRUST = "What to distrust"
_ADVICE = (
    "The flexible model (--model flexible) usually fits posts better, but need not "
    "divide them better."
)


class Picture(NamedTuple):
    caption: str
    panels: list[str]  # each a PNG, so that a narrow screen can stack them


Item: TypeAlias = str | Picture | pd.DataFrame


class Section(NamedTuple):
    title: str
    items: Sequence[Item]


def picture(
    caption: str, draw: Callable[..., object], count: int = 1, height: float = 2.9
) -> Picture:
    figures = [Figure((_PANEL_WIDTH, height), layout="constrained") for _ in range(count)]
    panels = []
    draw([figure.add_subplot() for figure in figures])
    for figure in figures:
        figure.savefig(data := io.BytesIO(), format="png", dpi=150, metadata={"Software": None})
        panels.append(base64.b64encode(data.getvalue()).decode())
    return Picture(caption, panels)


def _timelines(result: Result) -> list[Picture]:
    """Of the users at the quartiles of activity."""
    fitted = np.flatnonzero(result.estimates.fitted)
    ranked = fitted[np.argsort(result.subjects.n_events[fitted], kind="stable")]
    chosen = ranked[np.unique(len(ranked) * np.array([2, 3, 3.8]) // 4).astype(int)]

    def draw(axes: list[Axes]) -> None:
        for at, ax in zip(chosen, axes, strict=True):
            plots.timeline(Fit(result.take(at)), ax, days=10)
            name = " in ".join(
                filter(None, [result.subjects.users[at][:24], result.subjects.periods[at]])
            )
            ax.set_xlabel(literal(f"Time of day, for {name}"))
            find_fonts(ax)

    caption = "The first days of a typical user and of busier ones, with the episodes shaded."
    return [
        picture(
            caption if len(chosen) > 1 else "The first days, with the episodes shaded.",
            draw,
            len(chosen),
            3.6,
        )
    ]


def _fit_check(fit: Fit) -> list[Item]:
    simulations = 99 if fit.n_events <= 5 * _TESTED_EVENTS else _FEWEST_SIMULATIONS
    checks = fit.goodness_of_fit(simulations=simulations)
    judged = (
        f"The model does not reproduce the gaps between events (p = {checks.p_value:.2g}), so read "
        "its estimates as a rough summary. " + _ADVICE * (not fit.model.describes_threads)
        if checks.p_value <= 0.05
        else "The gaps between events look like those that the model simulates (p = "
        f"{checks.p_value:.2g})."
    )
    caption = (
        f"Where the model fits, the data stay within the grey envelope of {simulations} "
        "simulations, and the model within the blue bands."
    )
    return [judged, picture(caption, partial(plots.goodness_of_fit, checks), panel_count(checks))]


def _division(result: Fit | Cohort) -> list[Picture]:
    fits = result._result
    if not fits.subjects.has_events:
        return []
    if not (fits.subjects.n_events[fits.estimates.fitted] > 1).any():
        return _timelines(fits)
    caption = (
        "What other cut-offs would give. The grey band runs from a third of the cut-off to three "
        "times it."
    )
    found = (
        "How much likelier a next event is than at any other time, by the gap so far: episodes are "
        "over where that nears one. Beside it is every gap, by whether a new episode follows."
    )
    pictures = [picture(caption, partial(plots.sensitivity, result), 2), *_timelines(fits)]

    def draw(axes: list[Axes]) -> None:
        plots.hazard_ratio(result, axes[0])
        plots.gaps(result, axes[1])

    return [picture(found, draw, 2, 3.3), *pictures] if curve_in(fits) else pictures


def one_fit(
    cohort: Cohort, covariates: pd.DataFrame | None, marks: Mapping[str, Moment] | None
) -> list[Section]:
    result = cohort._result
    fit = Fit(result)
    table_of_time = is_of_time(result.covariates if covariates is None else covariates)
    told = cohort._comparison_to_tell(covariates) if table_of_time else None
    row = fit._row
    meanings = summary.meanings(fit._result)
    has_events = result.subjects.has_events
    table = pd.DataFrame(
        {"parameter": list(meanings), "estimate": [number(row[n]) for n in meanings]}
    )
    if has_events:
        limits = fit.conf_int()
        table["95% interval"] = [" to ".join(map(number, limits.loc[name])) for name in meanings]
    table["meaning"] = [
        f"{text} ({fit.flags[n]})".strip() if n in fit.flags else text
        for n, text in meanings.items()
    ]
    return [
        Section("What was found", [*verdict(result), " ".join(summary.fit_findings(result, row))]),
        Section(DISTRUST, summary.fit_cautions(result, row)),
        Section(
            "The episodes",
            [*_division(fit), picture("When episodes start.", partial(plots.hazard, fit))],
        ),
        *(_effects(result, told, marks) if told else []),
        Section("The model's parameters", [table, summary.ERROR_CAUTION]),
        Section(
            "How well the model fits",
            _fit_check(fit) if has_events else ["Not checked: the events were not kept."],
        ),
    ]


def _cohort_check(cohort: Cohort) -> list[Item]:
    result = cohort._result
    if "gof_p_value" in cohort.table:
        tested = cohort.table["gof_p_value"].dropna()
    elif not result.subjects.has_events:
        return [
            "Not checked: these fits do not hold their events. Fit a sample of the users on one "
            "machine to check it."
        ]
    else:
        fitted = np.random.default_rng(0).permutation(np.flatnonzero(result.estimates.fitted))[
            :_TESTED_FITS
        ]
        fitted = fitted[
            : max(np.searchsorted(np.cumsum(result.subjects.n_events[fitted]), _TESTED_EVENTS), 1)
        ]
        tested = Cohort(result.take(fitted)).goodness_of_fit(simulations=_FEWEST_SIMULATIONS)
    rejected = int((tested <= 0.05).sum())
    total = int(result.estimates.fitted.sum())
    which = (
        f"all {total:,} fits"
        if len(tested) == total
        else f"{len(tested):,} fits drawn at random from the {total:,}"
    )
    poor = rejected > 0.15 * len(tested)
    return [
        f"The gaps between events were compared with simulations for {which}. The model is "
        "rejected at the 5% level for "
        f"{rejected:,} ({rejected / len(tested):.0%}); if it were right, at most about 5% would "
        "be. "
        + (
            "Read the estimates as a rough summary. "
            + _ADVICE * (not cohort.model.describes_threads)
            if poor
            else ""
        )
    ]


def _over_time(cohort: Cohort, marks: Mapping[str, Moment] | None) -> list[Item]:
    caption = (
        "Each period's estimate with its 95% interval, and a smooth. A hollow point has no "
        "standard error, as on a boundary."
    )
    return [
        picture(
            caption,
            partial(plots.parameters_over_time, cohort, marks=marks),
            len(default_names(cohort)),
        ),
        picture(
            "When episodes start, period by period.",
            partial(plots.hazard_over_time, cohort, marks=marks),
            height=3.4,
        ),
    ]


def _distributions(cohort: Cohort) -> Picture:
    draw = partial(plots.distributions, cohort, names=summary.MEASURES)
    return picture("How users differ; dashed lines are medians.", draw, len(summary.MEASURES))


def _papers_analyses(cohort: Cohort) -> list[Item]:
    items: list[Item] = []
    if cohort.table["log_likelihood"].count() < _FEW_USERS:
        return items
    try:
        groups = analysis.activity_groups(cohort, log=True)
        left_out = f" Unidentified and left out: {max(groups.left_out.values())}."
        items.append(
            picture(
                "Three groups for each measure of the fitted laws, by k-means on its logarithm."
                + left_out,
                partial(plots.groups, groups),
                3,
            )
        )
        if cohort.model.parts.waits.cycles:
            components = analysis.hazard_components(cohort, shape_only=True)
            caption = (
                "When episodes start, each hazard scaled to a mean of one, and the main ways in "
                f"which users differ. Unidentified and left out: {components.left_out}."
            )
            items.append(picture(caption, partial(plots.components, components), 2))
    except InputError as error:
        items.append(f"Groups and components are not shown: {error}")
    return items


def _effects(
    result: Result, told: Comparison | str | None, marks: Mapping[str, Moment] | None
) -> list[Section]:
    findings, cautions = summary.effect_findings(result, told)
    items: list[Item] = [*findings, *cautions]
    if findings:
        by_column = (
            told.by_column if isinstance(told, Comparison) else Population(result)._by_column()
        )
        caption = (
            "Ratios of the observed means, with 95% intervals, each with the other covariates held "
            "still. They show causes only where a covariate was assigned at random."
        )
        items.append(
            picture(caption, partial(draw_effects, by_column), 3, 1.4 + 0.3 * len(by_column))
        )
    if isinstance(told, Comparison) and result.subjects.has_events:
        columns = told.design.columns
        for name in list(dict.fromkeys(column.covariate for column in columns))[:_MOST_BY_DAY]:
            caption = f"Over time, by {printable(name)}." + " Red marks where it changes." * bool(
                told.design.within_users[[column.covariate == name for column in columns]].any()
            )
            items.append(picture(caption, partial(draw_days, told, by=name, marks=marks), 3, 3.2))
    return [Section("What the covariates change", items)] if items else []


def _correlations(cohort: Cohort, covariates: pd.DataFrame | None) -> list[Item]:
    covariates = of_users(cohort._result.covariates if covariates is None else covariates)
    if (
        cohort.population
        or covariates is None
        or covariates.select_dtypes(["number", "bool"]).empty
    ):
        return []
    correlations = analysis.correlations(cohort, covariates, method="spearman").dropna()
    if correlations.empty:
        return ["Too few fitted users have covariates for a correlation."]
    table = correlations.assign(
        measure=correlations["measure"].map(lambda name: title(name, cohort.kinds)),
        **{c: correlations[c].map("{:.2f}".format) for c in ("r", "std_error")},
    )
    caption = (
        "Rank correlations, with errors from 10,000 bootstrap replicates. They do not show causes."
    )
    drawn = picture(
        caption, partial(plots.correlations, correlations), height=1.2 + 0.25 * len(correlations)
    )
    return [drawn, table.drop(columns=["lower", "upper"])]


def many_fits(
    cohort: Cohort, covariates: pd.DataFrame | None, marks: Mapping[str, Moment] | None
) -> list[Section]:
    result = cohort._result
    table = cohort.table
    findings = [*verdict(result), " ".join(summary.cohort_findings(result, table))]
    counts = f"The table has {counted(len(table), 'row')}: {summary.status_counts(table)}."
    effects = _effects(result, cohort._comparison_to_tell(covariates), marks)
    if not result.estimates.fitted.any():
        return [Section("What was found", [*findings, counts]), *effects]
    several = table["user"].nunique() > 1
    pictures = [
        *_division(cohort),
        *([_distributions(cohort)] if several else _over_time(cohort, marks)),
    ]
    sections = [
        Section("What was found", findings),
        Section(DISTRUST, summary.cohort_cautions(result, table)),
        Section("The episodes", pictures),
        *effects,
        Section("How well the model fits", [counts, *_cohort_check(cohort)]),
    ]
    if several and (analyses := [*_papers_analyses(cohort), *_correlations(cohort, covariates)]):
        sections.append(Section("The paper's analyses", analyses))
    return sections
