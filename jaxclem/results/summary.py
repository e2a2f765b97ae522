"""Fits in plain words."""

import textwrap

import numpy as np
import pandas as pd

from jaxclem.results.record import Record
from jaxclem.results.table import EPISODE_PARAMETERS, looks_like_threads
from jaxclem.wording import clock_time, counted, duration, number, printable

MEANINGS = {
    "alpha": "share of episodes that open with an original",
    "gamma": "switches of kind in an episode",
    "mu1": "further originals in a run of originals",
    "mu0": "further reposts in a run of reposts",
    "rho1": "rate of originals within an episode, per day",
    "rho0": "rate of reposts within an episode, per day",
}
THREAD_ADVICE = (
    "are only seconds long, so they may be threads rather than sittings. Fold threads with "
    "merge_within (--merge-within 60s), or use the flexible model (--model flexible)."
)
_WIDTH = 96


class Summary(str):
    """Text that a notebook or prompt shows as it would print."""

    def __repr__(self) -> str:
        return str(self)


def _with_error(row: pd.Series, name: str) -> str:
    error = row[f"se_{name}"]
    return number(row[name]) + (f" (± {number(error)})" if np.isfinite(error) else "")


def fit_findings(record: Record, row: pd.Series) -> list[str]:
    model, day = record.model, np.arange(288) / 288
    params = model.layout.params(record.estimates.free[0])
    sentences = [
        f"There are {_with_error(row, 'episodes_per_day')} episodes a day. On average one holds "
        f"{_with_error(row, 'episode_size')} events and lasts "
        f"{_with_error(row, 'episode_minutes')} "
        "minutes, from its first event to its last."
    ]
    if model.hazard != "constant":
        peak = day[np.argmax(model.shape.log_rate(params["beta"], day))]
        sentences.append(f"An episode is likeliest to start at about {clock_time(peak)}.")
    if not model.one_kind:
        sentences.append(f"The chance that it opens with an original is {row['alpha']:.0%}.")
    gaps = [
        f"{duration(1 / row[f'rho{kind}'])} before {word}"
        for kind, word in (
            ("1", "an event" if model.one_kind else "an original"),
            ("0", "a repost"),
        )
        if np.isfinite(row[f"rho{kind}"])
    ]
    if gaps:
        sentences.append(f"Within an episode, a typical gap is {' and '.join(gaps)}.")
    if model.threads:
        sentences.append(
            f"Apart from those, {number(row['thread_events'])} events an episode follow in a "
            f"thread, about {duration(1 / row['thread_rho'])} apart."
        )
    return sentences


def fit_cautions(record: Record, row: pd.Series) -> list[str]:
    notes = [note for note in row["note"].split("; ") if note and "threads" not in note]
    cautions = ["; ".join(notes).capitalize() + "."] if notes else []
    if looks_like_threads(record)[0]:
        cautions.append(f"These episodes {THREAD_ADVICE}")
    if row["episode_minutes"] > 720:
        cautions.append(
            "Episodes last over 12 hours, so they are spells of activity, not sittings."
        )
    flagged = [flag for flag in row["flags"].split("; ") if flag and not flag.endswith("fixed")]
    if flagged:
        cautions.append(
            f"No standard error for {', '.join(f.replace(': ', ' (') + ')' for f in flagged)}. "
            "conf_int() gives a one-sided interval for an estimate on a boundary."
        )
    if row["n_ties"]:
        cautions.append(
            f"{row['n_ties']:,} events are tied with the one before; their gaps count as "
            f"{duration(record.histories.shortest_gap)}."
        )
    return cautions


def _wrapped(sentences: list[str], prefix: str = "") -> list[str]:
    return [
        textwrap.fill(prefix + text, _WIDTH, subsequent_indent="  " if prefix else "")
        for text in sentences
    ]


def fit_summary(record: Record, row: pd.Series, flags: dict[str, str]) -> Summary:
    span, status = record.histories.spans[0], row["status"].replace("_", " ")
    clock = f", {span.clock}" if span.clock else ""
    lines = [f"{row['n_events']:,} events from {span}{clock}", f"{record.model}: {status}"]
    if not record.estimates.fitted[0]:
        return Summary("\n".join([*lines, row["note"]]))
    lines[1] += (
        f" after {row['iterations']} iterations; log likelihood {row['log_likelihood']:,.2f}"
    )
    lines += ["", *_wrapped([" ".join(fit_findings(record, row))]), ""]
    names = [name for name in record.model.layout.names if not name.startswith("beta_")]
    width = max(map(len, names))
    lines.append(f"{'':{width}}  {'estimate':>10}  {'std. error':>12}")
    for name in names:
        error = flags.get(name) or number(row[f"se_{name}"])
        cells = (f"{name:{width}}", f"{number(row[name]):>10}", f"{error:>12}")
        lines.append("  ".join([*cells, MEANINGS.get(name, "")]).rstrip())
    cautions = _wrapped(fit_cautions(record, row), "Warning: ")
    return Summary("\n".join([*lines, *([""] + cautions if cautions else [])]))


def cohort_findings(table: pd.DataFrame) -> list[str]:
    fitted = table[table["log_likelihood"].notna()]
    if fitted.empty:
        return ["Nothing was fitted. Lower min_events (--min-events), or widen the span."]
    middle = fitted[["episodes_per_day", "episode_size", "episode_minutes"]].median()
    return [
        f"The median fit has {number(middle['episodes_per_day'])} episodes a day, of "
        f"{number(middle['episode_size'])} events and {number(middle['episode_minutes'])} minutes."
    ]


def cohort_cautions(record: Record, table: pd.DataFrame) -> list[str]:
    fitted, flags = int(record.estimates.fitted.sum()), record.estimates.flags
    counts = {
        "an estimate on a boundary, which has no standard error.": (flags == 1).any(1).sum(),
        "a parameter that the data do not identify.": (flags > 1).any(1).sum(),
        f"episodes that {THREAD_ADVICE}": looks_like_threads(record).sum(),
        "episodes over 12 hours long, which are spells of activity, not sittings.": (
            table["episode_minutes"] > 720
        ).sum(),
        "not converged; their rows say why.": fitted - (table["status"] == "converged").sum(),
    }
    return [f"{count:,} of {fitted:,} fits have {what}" for what, count in counts.items() if count]


def status_counts(table: pd.DataFrame) -> str:
    counts = table["status"].value_counts()
    return ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items())


def cohort_summary(record: Record, table: pd.DataFrame) -> Summary:
    events = table["n_events"][record.estimates.fitted].sum()
    lines = [
        f"{record.estimates.fitted.sum():,} fits of {events:,} events with {record.model}",
        f"{counted(len(table), 'row')} for {counted(table['user'].nunique(), 'user')}: "
        f"{status_counts(table)}",
        *_wrapped(cohort_findings(table)),
        *_wrapped(cohort_cautions(record, table), "Warning: "),
    ]
    return Summary("\n".join(lines))


def brief_table(table: pd.DataFrame) -> pd.DataFrame:
    """The main columns, as text."""
    labels = ["user", *(["period"] if table["period"].notna().any() else []), "n_events", "status"]
    numbers = [*EPISODE_PARAMETERS, "episodes_per_day", "episode_size", "episode_minutes"]
    shown = table[labels].assign(user=table["user"].map(printable))
    shown["log_likelihood"] = table["log_likelihood"].map(
        lambda value: "" if np.isnan(value) else f"{value:.1f}"
    )
    for name in numbers:
        shown[name] = table[name].map(lambda value: "" if np.isnan(value) else number(value))
    return shown
