"""The warnings that a fit gives."""

import numpy as np

from jaxclem.data.log import Log
from jaxclem.data.outages import shared_silence
from jaxclem.data.selection import Scope
from jaxclem.data.spans import Observation
from jaxclem.errors import warn
from jaxclem.estimation.estimates import Caution
from jaxclem.estimation.population import PopulationFit
from jaxclem.fitting.dataset import Prepared
from jaxclem.fitting.result import Result
from jaxclem.model.layout import Layout
from jaxclem.model.spec import Model
from jaxclem.sessions.division import warn_of_cutoff
from jaxclem.wording import counted


def warn_of_clock(log: Log, tz: object, model: Model) -> None:
    if tz is None and not log.zone_known and not log.zones and model.follows_clock:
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
    scope = prepared.config.scope
    warn_of_clock(prepared.log, scope.tz, prepared.config.model)
    if scope.follow_data and scope.start is None and scope.end is None:
        _warn_of_spans(prepared.observation)
    if (selection := prepared.selection) is None:
        return
    histories = selection.histories
    if scope.cutoff_as_odds and (cutoff := scope.cutoff_days):
        warn_of_cutoff(histories.gaps[~histories.is_first], np.median(histories.days), cutoff)
    together = not prepared.observation.separate
    if together and (when := shared_silence(histories, selection.subjects.users)):
        warn(
            f"Nobody has any event {when}. If nothing could be recorded then, pass that period as "
            "unobserved (--unobserved), or rates will be too low and noise will look like episodes."
        )


def _warn_of_spans(observation: Observation) -> None:
    """Warn if most events are of users whose own spans would be under half of the log's."""
    if observation.brief >= 0.5:
        taken = "only while they were active" if observation.separate else "throughout"
        warn(
            f"{observation.brief:.0%} of the events are of users who were seen for under half of "
            f"the log. They are taken as watched {taken}, and rates and effects depend much on "
            "that. Say when each was watched with start and end (--start, --end): dates, or "
            '"first" and "last".'
        )


def warn_of_result(result: Result, scope: Scope) -> None:
    if result.population and result.config.pool:
        _warn_of_population(result.population, result.model.layout)
    if scope.period is not None or scope.follow_data:
        return
    for caution, name, event, side in (
        (Caution.JOINS_LATE, "start", "first", "before the first"),
        (Caution.LEAVES_EARLY, "end", "last", "after the last"),
    ):
        count = int(np.count_nonzero(result.estimates.cautions & caution))
        if count and getattr(scope, name) is None:
            warn(
                f"For {counted(count, 'fit')}, most of the span lies {side} event, which distorts "
                f'the episodes. If those users were not watched then, pass {name}="{event}" '
                f"(--{name} {event})."
            )


def _warn_of_population(population: PopulationFit, layout: Layout) -> None:
    if not population.converged:
        warn(
            f"The population did not settle in {population.rounds} rounds, so its estimates are "
            "rough. Raise max_iterations (--max-iterations), which allows more rounds, or leave "
            "out users with few events with min_events (--min-events)."
        )
    capped = (population.spread > 0.999 * layout.max_between_sd) & layout.rates[: layout.joint]
    if capped.any() and not population.memoryless:
        warn(
            f"The spread of {layout.names[capped.argmax()]} among users is at its cap, so "
            "users' intervals are too narrow. Pass steady=False to the model to lift the cap."
        )
