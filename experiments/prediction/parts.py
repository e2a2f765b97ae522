"""What each part adds to the held-out log likelihood."""

import pandas as pd

import jaxclem
from experiments.common import parser, show
from experiments.prediction.cases import college_cases, congress_cases, is_odd, tuning_cases
from jaxclem.comparing import held_out

KEPT = [
    {},
    {"waits": "burr"},
    {"counts": "negative_binomial"},
    {"pace": True},
    {"saturating": True},
]
LEFT_OUT = [{"sticky": True}, {"steady": True}]


def main():
    paths = parser(__doc__, "congress", "college").parse_args()
    congress, college = (
        jaxclem.read_events(p, quiet=True) for p in (paths.congress, paths.college)
    )
    tuning, test, messages = (
        tuning_cases(congress),
        congress_cases(congress),
        college_cases(college),
    )

    def scores(model, pool=True):
        return {
            "tuning": held_out(model, tuning, pool=pool),
            "Congress, odd": held_out(model, test, pool=pool)[is_odd(test)],
            "CollegeMsg": held_out(model, messages, True, pool=pool),
        }

    def gains(new, old):
        changes = {name: pd.Series(new[name] - old[name]) for name in new}
        return {name: f"{own.mean():+.3f} ({own.sem():.3f})" for name, own in changes.items()}

    before, options, rows = scores(jaxclem.Model.flexible(), pool=False), {}, {}
    for change in KEPT:
        options |= change
        after = scores(jaxclem.Model.flexible(**options))
        rows[str(change or "pool")] = gains(after, before)
        before = after
    for change in LEFT_OUT:
        found = held_out(jaxclem.Model.predictive(**change), tuning, pool=True)
        rows[f"{change}, left out"] = gains({"tuning": found}, before)
    show("Each part's gain, after those above it", pd.DataFrame(rows).T.fillna(""), 1, index=True)


if __name__ == "__main__":
    main()
