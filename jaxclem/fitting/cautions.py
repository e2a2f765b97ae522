"""The warnings that a fit gives."""

from typing import Any

import numpy as np

from jaxclem.api.preparing import Prepared
from jaxclem.api.run import Run
from jaxclem.data.histories import Histories
from jaxclem.data.log import Log
from jaxclem.data.outages import shared_silence
from jaxclem.data.selection import Scope
from jaxclem.errors import warn
from jaxclem.estimation.estimates import Caution
from jaxclem.fitting.result import Record
from jaxclem.model.spec import Model
from jaxclem.wording import counted, duration


def warn_of_clock(log: Log, tz: Any, model: Model) -> None:
    cycles = model.daily or model.with_knots([7])[0].for_span(True).parts.waits.cycles
    if tz is None and not log.zone_known and not log.zones and cycles:
        warn(
            "No time zone is known, so the daily cycle is fitted in UTC. Pass tz (--tz) for "
            "local time."
        )
    if log.clock is None and len(log.time) > 1 and not (log.time % 1).any():
        warn(
            "Every time is a whole number, and numbers are days, so these are dates with no time "
            "of day. If they count something else, convert them to days or give their unit."
        )


def warn_of_input(prepared: Prepared) -> None:
    scope = prepared.scope
    warn_of_clock(prepared.log, scope.tz, prepared.options.model)
    if (selection := prepared.selection) is None:
        return
    if scope.leans:
        warn_of_cutoff(selection.histories, scope.cutoff_days)
    together = not prepared.watching.separate
    if together and (when := shared_silence(selection.histories, selection.subjects.users)):
        warn(
            f"Nobody has any event {when}. If nothing could be recorded then, pass that period as "
            "unobserved (--unobserved), or rates will be too low and noise will look like episodes."
        )


def warn_of_cutoff(histories: Histories, cutoff: float | None) -> None:
    gaps = histories.gaps[~histories.is_first]
    if cutoff is None or len(gaps) < 20:
        return
    # Visitors who come once have no long gaps, and any cut-off well within the span suits them.
    longer = (gaps > cutoff).mean() < 0.001 and cutoff > np.median(histories.days) / 4
    if longer or (gaps > 5 * cutoff).mean() > 0.999:
        warn(
            f"The cut-off, {duration(cutoff)}, is {'longer' if longer else 'shorter'} than nearly "
            f"all gaps, whose median is {duration(np.median(gaps))}. A number counts days; write "
            'a unit, as in "30min".'
        )


def warn_of_results(record: Record, scope: Scope, run: Run) -> None:
    if (pool := record.pool) and run.population is None:
        if not pool.converged:
            warn(
                f"The population did not settle in {pool.rounds} rounds, so its estimates are "
                "rough."
            )
        layout = record.model.layout
        capped = (pool.normal.spread > 0.999 * layout.widest) & layout.rates[: layout.joint]
        if capped.any() and not pool.memoryless:
            warn(
                f"The spread of {layout.names[capped.argmax()]} among users is at its cap, so "
                "users' intervals are too narrow. Pass steady=False to the model to lift the cap."
            )
    for caution, name, own, side in (
        (Caution.JOINS_LATE, "start", "first", "before the first"),
        (Caution.LEAVES_EARLY, "end", "last", "after the last"),
    ):
        count = int(np.count_nonzero(record.estimates.cautions & caution))
        if (
            count
            and scope.period is None
            and getattr(scope, name) is None
            and not scope.follow_data
        ):
            warn(
                f"For {counted(count, 'fit')}, most of the span lies {side} event, which distorts "
                f'the episodes. If those users were not watched then, pass {name}="{own}" '
                f"(--{name} {own})."
            )
