"""Held-out prediction against the Hawkes and neural rivals, and where the neural one differs."""

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import parser, show
from experiments.prediction import neural
from experiments.prediction.cases import college_cases, congress_cases, is_odd, trump_cases
from jaxclem.api.comparing import MODELS, fit_past, held_out
from jaxclem.prediction.outlook import outlook

ALONE = ("hawkes", "paper", "flexible", "predictive")
POOLED = ("flexible", "predictive")
GAPS = {"under 10 s": 10, "to 10 min": 600, "to 1 h": 3600, "to 8 h": 28800, "longer": np.inf}


def scores_of(cases, one_kind, network=None):
    found = {name: held_out(MODELS[name], cases, one_kind) for name in ALONE}
    found |= {f"{n}, pooled": held_out(MODELS[n], cases, one_kind, pool=True) for n in POOLED}
    if network:
        found["neural"] = neural.held_out(network, cases, one_kind)
    return pd.DataFrame(found)


def report(title, scores):
    for rival in scores.columns.intersection(["hawkes", "neural"]):
        gains = scores.drop(columns=rival).sub(scores[rival], axis=0)
        table = {"won": (gains > 0).mean(), "gain": gains.mean(), "error": gains.sem()}
        show(f"{title}, {len(scores)} cases, against {rival}", pd.DataFrame(table), index=True)


def differences(cases, network):
    """Our log likelihood of each later event less the network's, by sort of event."""
    whole, gains = cases.whole, {}
    rows, owner = neural.row_scores(network, whole, False)
    theirs = rows[np.diff(owner, append=-1) == 0]
    for name in POOLED:
        model, found = fit_past(MODELS[name], cases, False, (), True)
        view = outlook(model, found.free, whole)
        gains[name] = view.log_survival + np.choose(whole.kind, view.log_intensity.T) - theirs
    sorts = {
        "gap": pd.cut(whole.gaps * 86400, [0, *GAPS.values()], labels=list(GAPS)),
        "hour": pd.cut(whole.wall() % 1 * 24, [0, 6, 12, 18, 24], right=False),
        "kind": pd.Categorical.from_codes(whole.kind, ["repost", "original"]),
        "training events": pd.cut(cases.past.counts[whole.owner], [0, 70, 150, np.inf]),
    }
    later = (whole.time >= cases.past.days[whole.owner]) & is_odd(cases)[whole.owner]
    gains = pd.DataFrame(gains)[later]
    groups = {name: gains.groupby(sort[later], observed=True) for name, sort in sorts.items()}
    return pd.concat({n: g.mean().assign(share=g.size() / len(gains)) for n, g in groups.items()})


def main():
    arguments = parser(__doc__, "trump", "congress", "college")
    arguments.add_argument("--seconds", type=float, default=300, help="of CPU for each network")
    arguments = arguments.parse_args()
    trump, congress, college = (
        jaxclem.read_events(path, quiet=True)
        for path in (arguments.trump, arguments.congress, arguments.college)
    )
    cases = college_cases(college)
    network = neural.train_ensemble(cases.past, True, neural.Settings(), arguments.seconds)
    report("CollegeMsg", scores_of(cases, True, network))
    # One month's training events are another's test, which a network would remember.
    report("Trump", scores_of(trump_cases(trump), False))
    cases = congress_cases(congress)
    network = neural.train_ensemble(cases.past, False, neural.Settings(), arguments.seconds)
    report("Congress, odd accounts", scores_of(cases, False, network)[is_odd(cases)])
    show(f"Pooled, less the {len(network)} networks", differences(cases, network), index=True)


if __name__ == "__main__":
    main()
