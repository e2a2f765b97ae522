"""How often the default starts come within 0.5 of the best of 20 varied starts.

Only optima whose offspring gaps are the shorter count, and none may be swapped.
"""

import pandas as pd

import jaxclem
from experiments.common import NEW_YORK, OCTOBER, parser, show


def main():
    paths = parser(__doc__, "trump", "congress").parse_args()
    runs = {
        "Trump": (paths.trump, {"tz": NEW_YORK, "period": "month", "window": 7}),
        "Congress": (paths.congress, OCTOBER),
    }
    rows = []
    for name, (path, options) in runs.items():
        events = jaxclem.read_events(path, quiet=True)
        tables = [
            jaxclem.fit_many(events, penalty=0, starts=starts, **options).table.dropna(
                subset="log_likelihood"
            )
            for starts in (1, None, 20)
        ]
        one, default, varied = (table["log_likelihood"] for table in tables)
        swapped = tables[1][["rho1", "rho0"]].lt(tables[1]["daily_hazard"], axis=0).any(axis=1)
        rows.append(
            (
                name,
                len(default),
                (one > varied - 0.5).mean(),
                (default > varied - 0.5).mean(),
                swapped.sum(),
            )
        )
    show(
        "Share of fits at the best optimum",
        pd.DataFrame(rows, columns=["data", "fits", "one start", "default", "swapped"]),
    )


if __name__ == "__main__":
    main()
