"""Fits in plain words."""

import numpy as np
import pandas as pd
import scipy

from jaxclem.estimation import reported
from jaxclem.estimation.evidence import FEWEST_TESTED
from jaxclem.estimation.flags import Flag, is_unidentified
from jaxclem.fitting.result import Result
from jaxclem.model.choices import resolved_like
from jaxclem.model.parameters import Role
from jaxclem.model.spec import Model
from jaxclem.results.effects import Comparison, sentence
from jaxclem.results.population import Population
from jaxclem.results.table import (
    CAUTIONS,
    EVIDENCE_LEVEL,
    NO_EVIDENCE,
    THREADS,
    clock_too_coarse,
    lacks_evidence,
    looks_like_threads,
)
from jaxclem.results.verdict import verdict
from jaxclem.wording import Summary, counted, duration, minutes, number, printable, wrapped

THREAD_ADVICE = (
    "are only seconds long, so they may be threads rather than sittings. Say which scale you mean "
    "with cutoff (--cutoff 30min), or fold threads with merge_within (--merge-within 60s)."
)
ERROR_CAUTION = (
    "On real accounts, a fit's standard errors for the rates of episodes and of gaps tend to be "
    "too small. Compare two fits with test_difference, and groups or periods with effects."
)
MEASURES = ("episodes_per_day", "observed_size", "observed_minutes")
_MOST_LISTED = 12
_MOST_EFFECTS = 7  # sentences, of which the first says who was counted


def model_name(model: Model) -> str:
    """A preset's name, whatever the data have decided."""
    presets = {"paper's": Model(), "flexible": Model.flexible(), "robust": Model.robust()}
    names = (
        f"the {name} model"
        for name, preset in presets.items()
        if resolved_like(preset, model) == model
    )
    return next(names, repr(model))


def quoted_kinds(result: Result) -> list[str]:
    usual = {"original": "an original", "repost": "a repost", "event": "an event"}
    return [usual.get(label) or f"“{printable(label)}”" for label in result.kinds]


def meanings(result: Result) -> dict[str, str]:
    """Of the entries that a person would read: no hazard coefficients, and no tables."""
    labels = quoted_kinds(result)
    layout = result.model.layout
    texts = {}
    for p in layout.parameters:
        if p.role is not Role.HAZARD and p.rows < 2:
            names = layout.names[layout.slices[p.name]]
            for at, name in enumerate(names):
                texts[name] = p.meaning.format(*labels[at if p.size else 0 :]) if p.meaning else ""
    return texts


def _with_error(row: pd.Series, name: str) -> str:
    error = row[f"se_{name}"]
    return number(row[name]) + (f" (± {number(error)})" if np.isfinite(error) else "")


def observed(table: pd.DataFrame) -> pd.DataFrame:
    """The measures that are shown. Files of format 1 have only the fitted laws' figures."""
    laws = {"observed_size": table["episode_size"], "observed_minutes": table["episode_minutes"]}
    return table[list(MEASURES)].fillna(laws)


def span_finding(result: Result) -> str:
    """Which spans the rates are over."""
    spans = list(dict.fromkeys(result.histories.spans))
    hidden = any(span.unobserved for span in spans)
    less = ", less the unobserved periods" if hidden else ""
    if result.separate:
        return (
            "The log looks like separate recordings, so each user's rates are over their own span"
            f"{less}; start and end overrule that."
        )
    if len(spans) == 1:
        return f"Everyone is taken as watched from {spans[0]}{less}."
    return f"Each row's rates are over its own span{less}."


def fit_findings(result: Result, row: pd.Series) -> list[str]:
    if lacks_evidence(result)[0]:
        return [
            f"There is no evidence of episodes (p = {row['episodes_p_value']:.2g}): the events are "
            "no more clustered than chance and their daily rhythm would make them. The estimates "
            "describe no real episodes."
        ]
    model = result.model
    _, size, length = observed(row.to_frame().T).iloc[0]
    params = model.layout.named(reported.values(result.config, result.estimates)[0])
    return [
        f"There are {_with_error(row, 'episodes_per_day')} episodes a day. On average one holds "
        f"{_events(size)} and lasts {minutes(length)}, from its first event to its last.",
        *(s for part in model.parts for s in part.findings(params, quoted_kinds(result))),
    ]


def fit_cautions(result: Result, row: pd.Series) -> list[str]:
    remarks = [n for n in row["note"].split("; ") if n not in ("", THREADS, NO_EVIDENCE)]
    cautions = [(text := "; ".join(remarks))[0].upper() + text[1:] + "."] if remarks else []
    if looks_like_threads(result)[0]:
        cautions.append(f"These episodes {THREAD_ADVICE}")
    if row["observed_minutes"] > 720:
        cautions.append(
            "Episodes last over 12 hours, so they are spells of activity, not sittings."
        )
    flagged = [flag for flag in row["flags"].split("; ") if flag and not flag.endswith("fixed")]
    if flagged:
        listed = ", ".join(f.replace(": ", " (") + ")" for f in flagged[:_MOST_LISTED])
        cautions.append(
            f"No standard error for {listed}{', …' * (len(flagged) > _MOST_LISTED)}. "
            "conf_int() gives a one-sided interval for an estimate on a boundary."
        )
    if row["n_ties"] and result.model.floors_ties:
        cautions.append(
            f"{row['n_ties']:,} events are tied with the one before; their gaps count as "
            f"{duration(result.histories.shortest_gap[0])}."
        )
    return cautions


def _joined_kinds(result: Result) -> list[str]:
    codes = list(result.conventions.kind_map.codes.values())
    joined = codes.count(len(result.kinds) - 1) - 1
    if len(result.kinds) > 2 and joined > 1:
        return [f"The {joined} rarest kinds are joined as {result.kinds[-1]}."]
    return []


def fit_summary(result: Result, row: pd.Series, flags: dict[str, str]) -> Summary:
    span = result.histories.spans[0]
    status = row["status"].replace("_", " ")
    clock = f", {span.clock}" if span.clock else ""
    lines = [f"{row['n_events']:,} events from {span}{clock}", f"{result.model}: {status}"]
    if not result.estimates.fitted[0]:
        return Summary("\n".join([*lines, row["note"]]))
    lines[1] += (
        f" after {row['iterations']} iterations; log likelihood {row['log_likelihood']:,.2f}"
    )
    findings = " ".join(fit_findings(result, row) + _joined_kinds(result))
    lines += ["", *wrapped([*verdict(result), findings]), ""]
    names = dict(list(meanings(result).items())[:_MOST_LISTED])
    width = max(map(len, names))
    lines.append(f"{'':{width}}  {'estimate':>10}  {'std. error':>12}")
    for name, meaning in names.items():
        error = flags.get(name) or number(row[f"se_{name}"])
        cells = (f"{printable(name):{width}}", f"{number(row[name]):>10}", f"{error:>12}")
        lines.append("  ".join([*cells, meaning]).rstrip())
    if more := len(meanings(result)) - len(names):
        lines.append(f"… and {more} more, in params and the table.")
    lines += wrapped([ERROR_CAUTION])
    cautions = wrapped([*result.warnings, *fit_cautions(result, row)], "Warning: ")
    return Summary("\n".join([*lines, *([""] + cautions if cautions else [])]))


def row_noun(table: pd.DataFrame) -> str:
    return "user" if table["period"].isna().all() else "period"


def _events(size: float) -> str:
    return f"{number(size)} event{'s' * (number(size) != '1')}"


def cohort_findings(result: Result, table: pd.DataFrame) -> list[str]:
    fitted = result.estimates.fitted
    lacking = lacks_evidence(result)
    whose = row_noun(table)
    if not fitted.any():
        return ["Nothing was fitted. Lower min_events (--min-events), or widen the span."]
    tested = fitted & (result.subjects.n_events >= FEWEST_TESTED)
    showing, total = int((tested & ~lacking).sum()), int(tested.sum())
    # Even without episodes, one fit in twenty seems to have them.
    if scipy.special.bdtrc(showing - 1, total, EVIDENCE_LEVEL) > 0.01 and showing < total:
        return [
            f"There is no evidence of episodes: of {counted(total, whose)} with enough events to "
            f"test, {showing:,} are more clustered than their daily rhythm would make them, as "
            "many as chance would give. The estimates describe no real episodes."
        ]
    rate, size, length = observed(table[fitted]).median()
    sentences = [
        f"The median {whose} has {number(rate)} episodes a day, which on average hold "
        f"{_events(size)} and last {minutes(length)}.",
        span_finding(result),
    ]
    if showing < total:
        sentences.append(
            f"Of {counted(total, whose)} with enough events to test, {showing:,} show evidence of "
            "episodes on their own."
        )
    return sentences + _joined_kinds(result)


def effect_findings(result: Result, told: Comparison | str | None) -> tuple[list[str], list[str]]:
    """Return the sentences and the cautions. `told` may be why there is no comparison."""
    if isinstance(told, Comparison):
        return told.findings(), told.cautions()
    by_column = Population(result)._by_column() if result.population else []
    return list(map(sentence, by_column)), [told] if told else []


def cohort_cautions(result: Result, table: pd.DataFrame) -> list[str]:
    estimates = result.estimates
    fitted = int(result.estimates.fitted.sum())
    having = {
        "an estimate on a boundary, which has no standard error.": (
            estimates.flags == Flag.BOUNDARY
        ).any(1),
        "a parameter that the data do not identify.": is_unidentified(estimates.flags).any(1),
        "gaps too short for their clock to resolve; their notes name it.": clock_too_coarse(result),
        **{
            f"the note that {text}.": estimates.cautions & bit > 0 for bit, text in CAUTIONS.items()
        },
        f"episodes that {THREAD_ADVICE}": looks_like_threads(result),
        "episodes over 12 hours long, which are spells of activity, not sittings.": table[
            "observed_minutes"
        ]
        > 720,
        "not converged; their rows say why.": table["status"] != "converged",
    }
    counts = {what: np.count_nonzero(rows & estimates.fitted) for what, rows in having.items()}
    rows = counted(fitted, f"fitted {row_noun(table)}")
    return [f"{count:,} of {rows} have {what}" for what, count in counts.items() if count]


def status_counts(table: pd.DataFrame) -> str:
    counts = table["status"].value_counts()
    return ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items())


def cohort_summary(result: Result, table: pd.DataFrame, told: Comparison | str | None) -> Summary:
    events = table["n_events"][result.estimates.fitted].sum()
    effects, of_effects = effect_findings(result, told)
    if effects[_MOST_EFFECTS:]:
        effects[_MOST_EFFECTS:] = ["The other covariates are in effects(), and the report."]
    lines = [
        f"{result.estimates.fitted.sum():,} fits of {events:,} events with "
        f"{model_name(result.model)}{', pooled' * bool(result.population)}",
        f"{counted(len(table), 'row')} for {counted(table['user'].nunique(), 'user')}: "
        f"{status_counts(table)}",
        *wrapped([*verdict(result), " ".join(cohort_findings(result, table))]),
        *wrapped([*[ERROR_CAUTION] * bool(events), *effects]),
        *wrapped([*result.warnings, *cohort_cautions(result, table), *of_effects], "Warning: "),
    ]
    return Summary("\n".join(lines))


def brief_table(table: pd.DataFrame) -> pd.DataFrame:
    """The main columns, as text. Lengths of time have their units."""
    labels = ["user", *(["period"] if table["period"].notna().any() else []), "n_events", "status"]
    columns = {
        "episodes_per_day": ("episodes a day", number),
        "observed_size": ("size", number),
        "observed_minutes": ("length", minutes),
        "cutoff_minutes": ("cut-off", minutes),
        "episodes_p_value": ("p, no episodes", lambda p: "<0.001" if p < 0.001 else f"{p:.2g}"),
    }
    values = table.assign(**observed(table))
    shown = table[labels].assign(user=table["user"].map(printable))
    for name, (heading, show) in columns.items():
        shown[heading] = ["" if np.isnan(value) else show(value) for value in values[name]]
    return shown.rename(columns={"n_events": "events"})
