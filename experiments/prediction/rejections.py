"""How often the test of fit rejects each preset on the real data."""

import pandas as pd

import jaxclem
from experiments.common import NEW_YORK, OCTOBER, parser, show

PRESETS = {"paper": jaxclem.Model(), "flexible": jaxclem.Model.flexible()}


def rejections(path, **options):
    events = jaxclem.read_events(path, quiet=True)
    for label, model in PRESETS.items():
        p_values = jaxclem.fit_many(events, model=model, **options).goodness_of_fit().dropna()
        yield path.stem, label, len(p_values), (p_values <= 0.05).sum()


def main():
    paths = parser(__doc__, "trump", "congress").parse_args()
    rows = [
        *rejections(paths.trump, tz=NEW_YORK, period="month"),
        *rejections(paths.congress, **OCTOBER),
    ]
    show(
        "Rejected at the 5% level",
        pd.DataFrame(rows, columns=["data", "model", "fits", "rejected"]),
    )


if __name__ == "__main__":
    main()
