"""Warnings about the input that a fit gives."""

from typing import Any

import numpy as np

from jaxclem.errors import warn
from jaxclem.events.log import Log
from jaxclem.events.selection import Scope
from jaxclem.model.spec import Model
from jaxclem.results.record import Record
from jaxclem.uncertainty.estimates import Caution
from jaxclem.wording import counted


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


def warn_of_spans(record: Record, scope: Scope) -> None:
    for caution, name, own, side in (
        (Caution.JOINS_LATE, "start", "first", "before the first"),
        (Caution.LEAVES_EARLY, "end", "last", "after the last"),
    ):
        count = int(np.count_nonzero(record.estimates.cautions & caution))
        if count and scope.period is None and getattr(scope, name) is None:
            warn(
                f"For {counted(count, 'fit')}, most of the span lies {side} event, which distorts "
                f'the episodes. If those users were not watched then, pass {name}="{own}" '
                f"(--{name} {own})."
            )
