"""The one route by which a fit takes its division from `sessions`."""

from dataclasses import replace

import numpy as np

from jaxclem.data.selection import Selection
from jaxclem.sessions.division import Rule
from jaxclem.sessions.timeline import Timeline


def divided(selection: Selection, timeline: Timeline, rule: Rule) -> Selection:
    """Return the selection with each event's probability of being a start."""
    histories = selection.histories
    chance = np.where(histories.is_first, 1.0, rule.probabilities(timeline))
    subjects = replace(selection.subjects, histories=replace(histories, probability=chance))
    return selection._replace(subjects=subjects)
