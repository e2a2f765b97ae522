"""Tune the priors of the flexible model and of the strong Hawkes rival, by the same search.

The even-numbered Congress accounts' 18-31 October predict their 1-14 November. Each setting in
turn is scaled up and down, and a change stays if it raises the mean held-out log likelihood.
The search starts from the values in the package, and prints those that it would change.
"""

import re

import numpy as np

import jaxclem
from experiments.common import parser
from experiments.prediction.cases import tuning_cases
from jaxclem.api.comparing import held_out
from jaxclem.estimation.config import Config
from jaxclem.estimation.objective import Objective
from jaxclem.estimation.search import search as best_optimum
from jaxclem.model import priors
from jaxclem.model.blocks import build_blocks
from jaxclem.model.layout import Prior
from jaxclem.prediction.hawkes import Rival, RivalPrior
from jaxclem.prediction.scoring import score_histories

WORTHWHILE = 2e-4  # nats an event
NARROWEST = 0.9  # keeps priors on logs and logits weak, whatever these accounts would like
# These say what a sitting is. Left free, they predict a little better by calling days a sitting.
FIXED = re.compile(r"\b(rho|sigma|mu)[01]|gamma")


def search(score, settings, rounds):
    best = score(settings)
    print(f"start: {best:.4f}", flush=True)
    for name in [name for name in settings if not FIXED.search(name)] * rounds:
        step = 1.35 if name.endswith("spread") else 1.8 if name.startswith("typical") else 1.5
        for factor in (step, 1 / step):
            trial = {**settings, name: settings[name] * factor}
            if name.endswith(" spread") and trial[name] < NARROWEST:
                continue
            if (value := score(trial)) > best + WORTHWHILE:
                settings, best = trial, value
                print(f"{name} = {trial[name]:.3g}: {best:.4f}", flush=True)
                break
    return settings


def tune_flexible(cases, rounds):
    model = jaxclem.Model.flexible()
    layout, blocks = model.layout, build_blocks(cases.past, model)
    settings = dict(
        zip(
            ("swing", "hours", "roughness", "daily", "weekend"),
            priors.DAY + priors.WEEK,
            strict=True,
        )
    )
    for p in layout.parameters:
        if p.name not in ("beta", "weekday"):
            settings[f"{p.name} spread" if p.name in priors.TYPICAL else f"{p.name}_spread"] = (
                p.spread
            )
    for at, name in enumerate(layout.names):
        if not name.startswith(("beta", "weekday", "alpha_daily")):
            settings[f"typical {name}"] = np.exp(layout.centre[at])  # odds, for a share

    def score(s):
        centre = np.log([s.get(f"typical {name}", 1.0) for name in layout.names])
        spreads = [
            s.get(f"{p.name} spread", s.get(f"{p.name}_spread", 1.0)) for p in layout.entries
        ]
        precision, beta, week = (
            np.diag(np.power(spreads, -2.0)),
            *map(layout.slices.get, ("beta", "weekday")),
        )
        precision[beta, beta] = priors.smooth_day(
            model.knots, s["swing"], s["hours"], s["roughness"]
        )
        precision[week, week] = priors.week(s["daily"], s["weekend"])
        objective = Objective(model, blocks, Prior(centre, precision))
        free = best_optimum(objective, cases.past, Config(model, tolerance=1e-3)).free
        whole, past = (score_histories(model, free, part, unfinished=True) for part in cases[:2])
        return np.mean((whole - past) / cases.labels["n_test"])

    return search(score, settings, rounds)


def tune_rival(cases, rounds):
    settings = RivalPrior()._asdict()
    settings.update({f"typical {at}": value for at, value in enumerate(settings.pop("branching"))})

    def score(s):
        branching = tuple(value for name, value in s.items() if name.startswith("typical"))
        prior = RivalPrior(branching, *(s[name] for name in RivalPrior._fields[1:]))
        return held_out(Rival(prior=prior, weekday=True), cases).mean()

    return search(score, settings, rounds)


def main():
    arguments = parser(__doc__, "congress")
    arguments.add_argument("--only", choices=("flexible", "hawkes"))
    arguments.add_argument("--rounds", type=int, default=1)
    arguments = arguments.parse_args()
    cases = tuning_cases(jaxclem.read_events(arguments.congress, quiet=True))
    for name, tune in {"flexible": tune_flexible, "hawkes": tune_rival}.items():
        if arguments.only in (None, name):
            print(
                name, {key: float(f"{v:.3g}") for key, v in tune(cases, arguments.rounds).items()}
            )


if __name__ == "__main__":
    main()
