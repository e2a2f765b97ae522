"""Fits in plain words."""

import textwrap

import numpy as np
import pandas as pd
import scipy

from jaxclem.diagnostics.scales import other_scales
from jaxclem.model.parameters import Role
from jaxclem.model.spec import Model
from jaxclem.results import notes
from jaxclem.results.record import Record
from jaxclem.uncertainty import reported
from jaxclem.uncertainty.flags import Flag, is_unidentified
from jaxclem.wording import counted, duration, minutes, number, printable

THREAD_ADVICE = (
    "are only seconds long, so they may be threads rather than sittings. Say which scale you mean "
    "with cutoff (--cutoff 30min), or fold threads with merge_within (--merge-within 60s)."
)
EFFECT_WORDS = {
    "episodes_per_day": ("fewer episodes a day", "more episodes a day"),
    "episode_size": ("smaller episodes", "larger episodes"),
    "episode_minutes": ("shorter episodes", "longer episodes"),
}
_WIDTH, _MOST_LISTED = 96, 12


class Summary(str):
    """Text that a notebook or prompt shows as it would print."""

    def __repr__(self) -> str:
        return str(self)


def model_name(model: Model) -> str:
    """A preset's name, whatever the data have decided."""
    presets = {"paper's": Model(), "flexible": Model.flexible(), "robust": Model.robust()}
    names = (f"the {name} model" for name, own in presets.items() if own.decided_as(model) == model)
    return next(names, repr(model))


def quoted_kinds(record: Record) -> list[str]:
    usual = {"original": "an original", "repost": "a repost", "event": "an event"}
    return [usual.get(label) or f"“{printable(label)}”" for label in record.kinds]


def meanings(record: Record) -> dict[str, str]:
    """Of the entries that a person would read: no hazard coefficients, and no tables."""
    labels, layout, found = quoted_kinds(record), record.model.layout, {}
    for p in layout.parameters:
        if p.role is not Role.HAZARD and p.rows < 2:
            names = layout.names[layout.slices[p.name]]
            for at, name in enumerate(names):
                found[name] = p.meaning.format(*labels[at if p.size else 0 :]) if p.meaning else ""
    return found


def _with_error(row: pd.Series, name: str) -> str:
    error = row[f"se_{name}"]
    return number(row[name]) + (f" (± {number(error)})" if np.isfinite(error) else "")


def _choice(record: Record, whose: str, size: float, length: float, cutoff: float) -> list[str]:
    """What the fit took an episode to be."""
    if np.isnan(size):
        return []
    found = [
        f"As observed, {whose} episodes hold {number(size)} events and last {minutes(length)}."
    ]
    if np.isfinite(cutoff):
        found.append(f"A new one is likelier than not after a gap of {minutes(cutoff)}.")
    if record.subjects.has_events and (others := other_scales(record.histories, cutoff / 1440)):
        found.append(
            f"The gaps also divide at about {' and '.join(map(duration, others))}; to take such a "
            "scale instead, pass it as cutoff (--cutoff)."
        )
    return found


def fit_findings(record: Record, row: pd.Series) -> list[str]:
    if notes.lacks_evidence(record)[0]:
        return [
            f"There is no evidence of episodes (p = {row['episodes_p_value']:.2g}): the events are "
            "no more clustered than chance and their daily rhythm would make them. The estimates "
            "describe no real episodes."
        ]
    model, error = record.model, row["se_episode_minutes"]
    params = model.layout.named(reported.values(record.options, record.estimates)[0])
    return [
        f"There are {_with_error(row, 'episodes_per_day')} episodes a day. By the fitted laws, one "
        f"holds {_with_error(row, 'episode_size')} events and lasts "
        f"{minutes(row['episode_minutes'])}"
        f"{f' (± {minutes(error)})' if np.isfinite(error) else ''}, from its first event to its "
        "last.",
        *(s for part in model.parts for s in part.findings(params, quoted_kinds(record))),
        *_choice(record, "the", *row[["observed_size", "observed_minutes", "cutoff_minutes"]]),
    ]


def fit_cautions(record: Record, row: pd.Series) -> list[str]:
    own = [n for n in row["note"].split("; ") if n not in ("", notes.THREADS, notes.NO_EVIDENCE)]
    cautions = [(text := "; ".join(own))[0].upper() + text[1:] + "."] if own else []
    if notes.looks_like_threads(record)[0]:
        cautions.append(f"These episodes {THREAD_ADVICE}")
    if row["episode_minutes"] > 720:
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
    if row["n_ties"] and not record.model.censored:
        cautions.append(
            f"{row['n_ties']:,} events are tied with the one before; their gaps count as "
            f"{duration(record.histories.shortest_gap[0])}."
        )
    return cautions


def _joined_kinds(record: Record) -> list[str]:
    codes = list(record.conventions.kind_map.codes.values())
    joined = codes.count(len(record.kinds) - 1) - 1
    return [f"The {joined} rarest kinds are joined as {record.kinds[-1]}."] * (
        len(record.kinds) > 2 and joined > 1
    )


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
    lines += ["", *_wrapped([" ".join(fit_findings(record, row) + _joined_kinds(record))]), ""]
    width = max(map(len, names := meanings(record)))
    lines.append(f"{'':{width}}  {'estimate':>10}  {'std. error':>12}")
    for name, meaning in names.items():
        error = flags.get(name) or number(row[f"se_{name}"])
        cells = (f"{printable(name):{width}}", f"{number(row[name]):>10}", f"{error:>12}")
        lines.append("  ".join([*cells, meaning]).rstrip())
    cautions = _wrapped(fit_cautions(record, row), "Warning: ")
    return Summary("\n".join([*lines, *([""] + cautions if cautions else [])]))


def cohort_findings(record: Record, table: pd.DataFrame) -> list[str]:
    fitted, lacking = record.estimates.fitted, notes.lacks_evidence(record)
    if not fitted.any():
        return ["Nothing was fitted. Lower min_events (--min-events), or widen the span."]
    showing, total = int((fitted & ~lacking).sum()), int(fitted.sum())
    # Even without episodes, one fit in twenty seems to have them.
    if scipy.special.bdtrc(showing - 1, total, notes.EVIDENCE_LEVEL) > 0.01 and showing < total:
        return [
            f"There is no evidence of episodes: {showing:,} of {total:,} fits are more clustered "
            "than their daily rhythm would make them, as many as chance would give. The estimates "
            "describe no real episodes."
        ]
    names = ["episodes_per_day", "episode_size", "episode_minutes"]
    observed = ["observed_size", "observed_minutes", "cutoff_minutes"]
    middle = table.loc[fitted & ~lacking, names + observed].median()
    which = (
        f"Of {total:,} fits, {showing:,} show evidence of episodes. Their"
        if showing < total
        else "The"
    )
    return [
        f"{which} median fit has {number(middle['episodes_per_day'])} episodes a day, of "
        f"{number(middle['episode_size'])} events and {minutes(middle['episode_minutes'])} by "
        "the fitted laws.",
        *_choice(record, "the median fit's", *middle[observed]),
        *_joined_kinds(record),
    ]


def _percents(*logs: float) -> str:
    return " to ".join(f"{change:.0%}" for change in sorted(abs(np.expm1(logs))))


def effect_findings(effects: pd.DataFrame) -> list[str]:
    """A sentence for each covariate."""
    sentences = []
    for name, own in effects[effects["parameter"].isin(EFFECT_WORDS)].groupby(
        "covariate", sort=False
    ):
        clear = [
            f"{abs(np.expm1(row.estimate)):.0%} "
            f"{EFFECT_WORDS[row.parameter][int(row.estimate > 0)]} "
            f"({_percents(row.lower, row.upper)})"
            for row in own.itertuples()
            if row.lower * row.upper > 0
        ]
        verdict = (
            f"goes with {', '.join(clear)}"
            if clear
            else "makes no clear difference to episodes a day, size or length"
        )
        level = "=" in name or name.endswith(" missing")
        sentences.append(f"{'Having' if level else 'One more unit of'} {name} {verdict}.")
    return sentences


def cohort_cautions(record: Record, table: pd.DataFrame) -> list[str]:
    found, fitted = record.estimates, int(record.estimates.fitted.sum())
    counts = {
        "an estimate on a boundary, which has no standard error.": (found.flags == Flag.BOUNDARY)
        .any(1)
        .sum(),
        "a parameter that the data do not identify.": is_unidentified(found.flags).any(1).sum(),
        "gaps too short for their clock to resolve; their notes name it.": notes.clock_too_coarse(
            record
        ).sum(),
        **{
            f"the note that {text}.": np.count_nonzero(found.cautions & bit)
            for bit, text in notes.CAUTIONS.items()
        },
        f"episodes that {THREAD_ADVICE}": notes.looks_like_threads(record).sum(),
        "episodes over 12 hours long, which are spells of activity, not sittings.": (
            table["episode_minutes"] > 720
        ).sum(),
        "not converged; their rows say why.": fitted - (table["status"] == "converged").sum(),
    }
    unsettled = ["The population did not settle, so its estimates are rough."] * bool(
        record.pool and not record.pool.converged
    )
    return [
        f"{count:,} of {fitted:,} fits have {what}" for what, count in counts.items() if count
    ] + unsettled


def status_counts(table: pd.DataFrame) -> str:
    counts = table["status"].value_counts()
    return ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items())


def cohort_summary(record: Record, table: pd.DataFrame) -> Summary:
    events = table["n_events"][record.estimates.fitted].sum()
    lines = [
        f"{record.estimates.fitted.sum():,} fits of {events:,} events with "
        f"{model_name(record.model)}{', pooled' * bool(record.pool)}",
        f"{counted(len(table), 'row')} for {counted(table['user'].nunique(), 'user')}: "
        f"{status_counts(table)}",
        *_wrapped([" ".join(cohort_findings(record, table))]),
        *_wrapped(cohort_cautions(record, table), "Warning: "),
    ]
    return Summary("\n".join(lines))


def brief_table(table: pd.DataFrame, model: Model) -> pd.DataFrame:
    """The main columns, as text. Lengths of time have their units."""
    labels = ["user", *(["period"] if table["period"].notna().any() else []), "n_events", "status"]
    numbers = [name for name in model.headline if name in model.layout.slices]
    formats = {
        "log_likelihood": "{:.1f}".format,
        **dict.fromkeys([*numbers, "episodes_per_day", "episode_size"], number),
        **dict.fromkeys(["episode_minutes", "cutoff_minutes"], minutes),
        "episodes_p_value": lambda p: "<0.001" if p < 0.001 else f"{p:.2g}",
    }
    shown = table[labels].assign(user=table["user"].map(printable))
    for name, show in formats.items():
        shown[name] = table[name].map(
            lambda value, show=show: "" if np.isnan(value) else show(value)
        )
    return shown.rename(
        columns={
            "episode_minutes": "length",
            "cutoff_minutes": "cutoff",
            "episodes_p_value": "p_episodes",
        }
    )
