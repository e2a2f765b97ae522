"""How a log was divided, and how far to trust that, in plain words."""

from jaxclem.sessions.boundaries import Conditions
from jaxclem.sessions.division import FEWEST_GAPS, Rule
from jaxclem.sessions.labels import Totals
from jaxclem.sessions.rules import TimeoutByUser
from jaxclem.sessions.scale import Scale
from jaxclem.sessions.teaching import Taught
from jaxclem.wording import Summary, counted, duration, number, printable, wrapped

_CLARITY = ((0.95, "clear"), (0.75, "fairly clear"), (0.0, "unclear"))
_EXACTLY = "For an exact rule, pass timeout (--timeout)."
NO_EPISODES = (
    "The log shows no episodes: after an event, the next comes no sooner than at any other time."
)


def summary_of(rule: Rule | None, totals: Totals | None) -> Summary:
    lines = []
    if totals:
        episodes = counted(int(totals.sizes.sum()), "episode")
        lines.append(
            f"{counted(totals.rows, 'row')} of {counted(totals.users, 'user')}: {episodes}."
        )
    if totals and totals.users:
        length = f" and lasts {duration(totals.median_days)}" if totals.median_days else ""
        lines.append(f"The median episode holds {counted(totals.median_size, 'event')}{length}.")
    return Summary("\n".join([*lines, *wrapped(map(printable, findings(rule) if rule else []))]))


def shows_no_episodes(scale: Scale) -> bool:
    """Return whether the log has enough gaps to show a level, and shows none."""
    return not scale.levels and scale.curve is not None and scale.curve.longer[0] >= FEWEST_GAPS


def findings(rule: Rule) -> list[str]:
    """Return paragraphs on what was given, what was found, and how clear it is."""
    return [*_of_gaps(rule), *_of_conditions(rule.conditions)]


def _of_conditions(conditions: Conditions) -> list[str]:
    phrases = [own.phrase for own in (*conditions.boundaries, conditions.limit) if own is not None]
    sentences = [f"An episode also starts {'; '.join(phrases)}."] if phrases else []
    if conditions.duration:
        sentences.append(f"Gaps run from the ends that {conditions.duration!r} gives.")
    if conditions.passive:
        sentences.append(
            f"Rows of {' or '.join(map(repr, conditions.passive))} neither start nor extend one."
        )
    return [" ".join(sentences)] if sentences else []


def _of_gaps(rule: Rule) -> list[str]:
    if rule.taught:
        return _taught(rule.taught)
    if isinstance(rule.gap, TimeoutByUser):
        least, most = (duration(pick(rule.gap.seconds.values()) / 86400) for pick in (min, max))
        return [f"Each user has a timeout of their own, from {least} to {most}, as was asked."]
    if (scale := rule.scale) is None:
        return [f"A gap longer than {duration(rule.gap.days)} starts an episode, as was asked."]
    cutoff = duration(scale.cutoff)
    if rule.given is None and scale.has_break:
        sentences = [f"No cut-off was given. Episodes are over after a gap of {cutoff}."]
    elif rule.given is None:
        sentences = [f"No cut-off was given, and none was found, so it is {cutoff}."]
    elif cutoff == duration(rule.given):
        sentences = [f"The cut-off of {cutoff} was given."]
    else:
        given = duration(rule.given)
        sentences = [f"A cut-off of {given} was given, and the gaps moved it to {cutoff}."]
    sentences += _at_level(scale) if scale.has_break else _off_level(scale)
    if rule.model_decides:
        sentences.append("The population's model weighs the doubtful gaps for each user.")
    return [" ".join([*sentences, *other_levels(scale), *[_EXACTLY] * (rule.given is not None)])]


def _at_level(scale: Scale) -> list[str]:
    word = next(word for least, word in _CLARITY if scale.clarity >= least)
    interval = f"{duration(scale.lower)} to {duration(scale.upper)}"
    sentences = [f"The division is {word}, and cut-offs from {interval} do about as well."]
    if scale.curve:
        sentences.append(
            f"At that scale, the hazard of a next event is up to {number(scale.peak)} times "
            "the background."
        )
    return sentences


def _off_level(scale: Scale) -> list[str]:
    if shows_no_episodes(scale):
        return [NO_EPISODES]
    if scale.curve is None or not scale.others:
        return ["The gaps show no break there, so that scale is a choice and not a finding."]
    curve = scale.curve
    level = min(scale.others, key=lambda other: max(other / scale.cutoff, scale.cutoff / other))
    here, there = (curve.at(curve.longer, gap) for gap in (scale.cutoff, level))
    change = (
        f"joins episodes across {1 - here / there:.0%} of the gaps that end one at "
        f"{duration(level)}"
        if here < there
        else f"splits the log {number(here / max(there, 1))} times as often as {duration(level)} "
        "would"
    )
    return [f"The gaps show no break there, so that scale is your choice: it {change}."]


def other_levels(scale: Scale) -> list[str]:
    if not scale.others:
        return []
    return [
        f"The gaps {'also ' * scale.has_break}divide at about "
        f"{' and '.join(map(duration, scale.others))}; to take such a level instead, pass it as "
        "cutoff (--cutoff)."
    ]


def _taught(taught: Taught) -> list[str]:
    *_, by_model = taught.agreement["model"]
    *_, by_cutoff = taught.agreement["cutoff"]
    learnt = f"The division was learnt from {taught.starts:,} known starts"
    cutoff = duration(taught.days)
    if by_model <= by_cutoff:
        return [
            f"{learnt}. Nothing beat a cut-off of {cutoff}, whose F1 is {by_cutoff:.2f} out of "
            "sample."
        ]
    return [
        f"{learnt}. Out of sample its F1 is {by_model:.2f}, where the best cut-off, {cutoff}, gets "
        f"{by_cutoff:.2f}.",
        f"What most marks a start is {', then '.join(taught.marks) or 'the gap'}.",
    ]
