"""What each row of the table should be warned of."""

import numpy as np

from jaxclem.model.parameters import Role
from jaxclem.results.record import Record
from jaxclem.uncertainty import sandwich
from jaxclem.uncertainty.estimates import OBSERVED, Caution, Status
from jaxclem.uncertainty.flags import Flag
from jaxclem.wording import duration

THREAD_SECONDS = 60.0  # episodes shorter than this may be threads
EVIDENCE_LEVEL = 0.05
THREADS = "episodes are only seconds long, so they may be threads"
NO_EVIDENCE = "no evidence of episodes"
_WHY_NOT_CONVERGED = {
    Status.MAX_ITERATIONS: "stopped at the iteration cap; raise max_iterations",
    Status.STALLED: "no step improves the fit, but it is not at a maximum; try more starts",
    Status.EPISODE_TOO_LONG: "an episode is longer than the largest cap on age; use merge_within",
    Status.FAILED: "no start gave a finite likelihood",
    Status.NO_EVENTS: "too few events: none in the span",
}
CAUTIONS = {
    Caution.PUSHED: "the data push against the rule that offspring gaps are the shorter",
    Caution.JOINS_LATE: 'the span is empty long before the first event, so consider start="first"',
    Caution.LEAVES_EARLY: 'the span is empty long after the last event, so consider end="last"',
    Caution.MACHINE: "the events are so even or so tireless that they look like a machine's",
}


def looks_like_threads(record: Record) -> np.ndarray:
    """Episodes of several events last seconds, in a log whose pace is that of people who post."""
    found, model = record.estimates, record.model
    if model.threads or record.cutoff or record.rule:
        return np.zeros(len(found.free), bool)
    values = dict(zip(sandwich.derived_names(model), found.derived.T, strict=True))
    with np.errstate(invalid="ignore"):
        several = np.minimum(values["episode_size"] - 1, 1)  # roughly, the share that have a length
        brief = values["episode_minutes"] * 60 < THREAD_SECONDS * several
    return (several > 0) & brief & (values["episodes_per_day"] < 100)


def lacks_evidence(record: Record) -> np.ndarray:
    return record.estimates.observed[:, OBSERVED.index("episodes_p_value")] > EVIDENCE_LEVEL


def clock_too_coarse(record: Record) -> np.ndarray:
    found, rates = record.estimates, record.model.layout.having(Role.RATE)
    at_limit = (found.flags == Flag.BOUNDARY) & (
        found.free > -np.log(record.histories.resolution)[:, None]
    )
    return ((found.flags == Flag.UNRESOLVED) | (at_limit & rates)).any(1)


def notes(record: Record) -> list[str]:
    found = record.estimates
    reasons = {
        **_WHY_NOT_CONVERGED,
        Status.TOO_FEW_EVENTS: f"too few events: fewer than {record.min_events} (min_events)",
    }
    blockless = found.fitted & np.isnan(found.covariance[:, 0, 0])
    coarse = clock_too_coarse(record) * record.histories.resolution
    signs = [
        found.status,
        found.cautions,
        blockless,
        coarse,
        looks_like_threads(record),
        lacks_evidence(record),
    ]
    distinct, which = np.unique(np.column_stack(signs), axis=0, return_inverse=True)
    remedy = "" if record.model.censored else ", so use Model(censored=True) (--censored)"
    texts = [
        "; ".join(filter(None, (
            reasons.get(status),
            *(text for bit, text in CAUTIONS.items() if int(cautions) & bit),
            few and "no standard errors: the events fall in too few blocks of time",
            tick and f"a clock that ticks every {duration(tick)} cannot resolve the gaps{remedy}",
            threads and THREADS,
            no_evidence and NO_EVIDENCE,
        )))
        for status, cautions, few, tick, threads, no_evidence in distinct
    ]  # fmt: skip
    return [texts[at] for at in which.ravel()]
