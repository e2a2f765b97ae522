"""What each part adds to the held-out log likelihood, after those before it."""

import pandas as pd

import jaxclem
from experiments.common import parser, show
from experiments.prediction.cases import congress_cases, is_odd, tuning_cases
from jaxclem.api.comparing import held_out

PARTS = {
    "pooling": {},
    "Burr waits": {"waits": "burr"},
    "negative binomial counts": {"counts": "negative_binomial"},
    "pace and saturation": {"pace": True, "saturating": True},
}


def main():
    congress = jaxclem.read_events(parser(__doc__, "congress").parse_args().congress, quiet=True)
    tuning, test = tuning_cases(congress), congress_cases(congress)

    def scores(options, pool=True):
        model = jaxclem.Model.flexible(**options)
        odd = held_out(model, test, pool=pool)[is_odd(test)]
        return {"tuning": held_out(model, tuning, pool=pool), "Congress, odd": odd}

    before, options, rows = scores({}, pool=False), {}, {}
    for part, change in PARTS.items():
        after = scores(options := options | change)
        gains = {name: pd.Series(after[name] - before[name]) for name in after}
        rows[part] = {name: f"{own.mean():+.3f} ({own.sem():.3f})" for name, own in gains.items()}
        before = after
    show("The mean gain for each event, and its error", pd.DataFrame(rows).T, index=True)


if __name__ == "__main__":
    main()
