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
from jaxclem.data.spans import shows_days
from jaxclem.errors import InputError
from jaxclem.estimation.covariates import is_of_time, of_users
from jaxclem.fitting.result import Result
from jaxclem.plots import examples
from jaxclem.plots.checks import panel_count
from jaxclem.plots.covariates import draw_days, draw_effects
from jaxclem.plots.over_time import default_names
from jaxclem.plots.style import title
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


def _examples(result: Result) -> list[Section]:
    if not result.subjects.has_events:
        return []
    episodes = examples.Episodes.of(result)
    drawings, captions = [], []
    if (alone := np.mean(episodes.size == 1)) < 1:
        drawings.append(examples.close_ups)
        captions.append(
            f"Some episodes, from short to long, with a mark for each event. Not shown are the "
            f"{alone:.0%} that hold a single event."
        )
    if has_days := shows_days(episodes.events.days, episodes.events.counts):
        drawings.append(examples.starts_by_hour)
        captions.append("The bars count all episodes by the hour in which they start.")

    def draw(axes: list[Axes]) -> None:
        for drawing, ax in zip(drawings, axes, strict=True):
            drawing(episodes, ax)

    pictures = [picture(" ".join(captions), draw, len(drawings), 3.3)] if drawings else []
    if has_days and (chosen := examples.legible_timelines(episodes)):
        caption = "Some users at their busiest" if len(chosen) > 1 else "The busiest days"
        drawn = partial(examples.timelines, episodes, chosen)
        pictures.append(picture(f"{caption}, with the episodes shaded.", drawn, len(chosen), 3.6))
    return [Section("The episodes", pictures)] if pictures else []


def _advice(result: Result) -> str:
    if result.rule:
        return "The episodes and the effects do not depend on it. "
    return _ADVICE * (not result.model.describes_threads)


def _fit_check(fit: Fit) -> list[Item]:
    simulations = 99 if fit.n_events <= 5 * _TESTED_EVENTS else _FEWEST_SIMULATIONS
    checks = fit.goodness_of_fit(simulations=simulations)
    judged = (
        f"The model does not reproduce the gaps between events (p = {checks.p_value:.2g}), so read "
        "its estimates as a rough summary. " + _advice(fit._result)
        if checks.p_value <= 0.05
        else "The gaps between events look like those that the model simulates (p = "
        f"{checks.p_value:.2g})."
    )
    caption = (
        f"Where the model fits, the data stay within the grey envelope of {simulations} "
        "simulations, and the model within the blue bands."
    )
    return [judged, picture(caption, partial(plots.goodness_of_fit, checks), panel_count(checks))]


def _division(result: Fit | Cohort) -> list[Section]:
    fits = result._result
    if (
        not fits.subjects.has_events
        or not (fits.subjects.n_events[fits.estimates.fitted] > 1).any()
    ):
        return []
    drawings: list[Callable[..., object]] = [plots.gaps]
    found = "Every gap between events, by whether a new episode follows it."
    if not fits.rule:
        found += " The model decides that, and the line is the one cut-off that comes nearest."
    if curve_in(fits):
        drawings.append(plots.hazard_ratio)
        found += (
            " Then, how much likelier a next event is than at any other time, by the gap so far. "
            "Episodes are over where that nears one."
        )

    def draw(axes: list[Axes]) -> None:
        for drawing, ax in zip(drawings, axes, strict=True):
            drawing(result, ax)

    others = (
        "What other cut-offs would give. The grey band runs from a third of the cut-off to three "
        "times it."
    )
    pictures = [
        picture(found, draw, len(drawings), 3.3),
        picture(others, partial(plots.sensitivity, result), 2),
    ]
    return [Section("Where episodes end", pictures)]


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
    hazard = picture("The fitted rate at which episodes start.", partial(plots.hazard, fit))
    return [
        Section("What was found", [*verdict(result), " ".join(summary.fit_findings(result, row))]),
        Section(DISTRUST, summary.fit_cautions(result, row)),
        *(_effects(result, told, marks) if told else []),
        *_examples(result),
        *_division(fit),
        Section("The model's parameters", [table, summary.ERROR_CAUTION, hazard]),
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
    rows = counted(len(tested), summary.row_noun(cohort.table))
    which = f"all {rows}" if len(tested) == total else f"{rows} drawn at random from the {total:,}"
    poor = rejected > 0.15 * len(tested)
    return [
        f"The gaps between events were compared with simulations for {which}. The model is "
        "rejected at the 5% level for "
        f"{rejected:,} ({rejected / len(tested):.0%}); if it were right, at most about 5% would "
        "be. " + f"Read its parameters as a rough summary. {_advice(result)}" * poor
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
    return picture(
        "Each user's own means. Dashed lines are the medians.", draw, len(summary.MEASURES)
    )


def _left_out(count: int) -> str:
    return f" Left out, as their events say too little: {count:,}." if count else ""


def _groups(cohort: Cohort) -> list[Item]:
    """Pooled estimates are drawn together, so their groups would describe the population."""
    items: list[Item] = []
    if cohort.population or cohort.table["log_likelihood"].count() < _FEW_USERS:
        return items
    try:
        groups = analysis.activity_groups(cohort, log=True)
        items.append(
            picture(
                "Users in three groups for each fitted measure, by k-means on its logarithm."
                + _left_out(max(groups.left_out.values())),
                partial(plots.groups, groups),
                3,
            )
        )
        if cohort.model.parts.waits.cycles:
            components = analysis.hazard_components(cohort, shape_only=True)
            caption = (
                "When episodes start, each hazard scaled to a mean of one, and the main ways in "
                f"which users differ.{_left_out(components.left_out)}"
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
    counts = (
        f"The model is fitted to each {summary.row_noun(table)}: {summary.status_counts(table)}."
    )
    effects = _effects(result, cohort._comparison_to_tell(covariates), marks)
    if not result.estimates.fitted.any():
        return [Section("What was found", [*findings, counts]), *effects]
    several = table["user"].nunique() > 1
    sections = [
        Section("What was found", findings),
        Section(DISTRUST, summary.cohort_cautions(result, table)),
        *effects,
        *_examples(result),
        *_division(cohort),
    ]
    if several:
        items = [_distributions(cohort), *_groups(cohort), *_correlations(cohort, covariates)]
        sections.append(Section("How users differ", items))
    else:
        sections.append(Section("Over time", _over_time(cohort, marks)))
    return [*sections, Section("How well the model fits", [counts, *_cohort_check(cohort)])]
