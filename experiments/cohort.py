"""The paper's cohort study (7.2), on Congress accounts and on simulated users.

Its Sina Weibo data were not available, so these stand in; the findings are not a replication.
"""

import numpy as np
import pandas as pd

import jaxclem
from experiments.common import OCTOBER, parser, save, show
from experiments.planted import planted_cohort, recovery
from jaxclem import analysis, plots


def study(name, cohort, covariates, out):
    print(f"\n== {name} ==\n{cohort.summary()}")
    components, groups = analysis.hazard_components(cohort), analysis.activity_groups(cohort)
    print(f"Components explain {components.explained.round(3)}; left out: {components.left_out}")
    show(f"Groups; left out: {groups.left_out}", groups.table)
    show("Correlations", found := analysis.correlations(cohort, covariates))
    save(plots.components(components), out, f"{name}_components.png")
    save(plots.groups(groups), out, f"{name}_groups.png")
    save(plots.correlations(found), out, f"{name}_correlations.png")


def main():
    arguments = parser(__doc__, "congress", "followers").parse_args()
    print(__doc__)
    counts = pd.read_csv(arguments.followers, index_col="user")
    covariates = pd.DataFrame(
        {"log followers": np.log1p(counts["followers"]), "following": counts["following"]}
    )
    study(
        "congress",
        jaxclem.fit_many(arguments.congress, window=7, **OCTOBER),
        covariates,
        arguments.out,
    )
    covariates["log following"] = np.log1p(covariates.pop("following"))
    pooled = jaxclem.fit_many(arguments.congress, covariates=covariates, **OCTOBER)
    effects = pooled.population.effects
    show("Pooled effects", effects[~effects["parameter"].str.startswith("beta")])
    save(plots.effects(pooled.population), arguments.out, "congress_effects.png")
    events, truth = planted_cohort(1714, days=30, seed=0)
    cohort = jaxclem.fit_many(events, window=7)
    study("simulated", cohort, truth[["popularity", "noise"]], arguments.out)
    show("What was planted", recovery(cohort, truth))
    print(
        f"True correlation of alpha and popularity: {truth['alpha'].corr(truth['popularity']):.3f}"
    )


if __name__ == "__main__":
    main()
