"""The paper's B.5: data from a Hawkes process, fitted by the episode model and by the rivals."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

import jaxclem
from experiments.common import parser, save, show
from jaxclem.plots.checks import envelope
from jaxclem.plots.style import BLUE, ORANGE, clock_axis

# As (kind, source kind), reposts first; the paper's process 1 is the originals.
HEIGHT = np.array([[2.0, 0.0], [1.0, 2.0]])
DECAY = np.array([[20.0, 1.0], [30.0, 10.0]])
BRANCHING = HEIGHT / DECAY
TIME_SCALES = (1 / 30, 1 / 20, 1 / 10)


def simulate_hawkes(days, rng):
    """By Ogata's thinning, apart from the package's own simulators."""
    now, excited, events = 0.0, np.zeros((2, 2)), []
    while True:
        bound = 16 + excited.sum()
        wait = rng.exponential(1 / bound)
        now, excited = now + wait, excited * np.exp(-DECAY * wait)
        if now >= days:
            times, kinds = zip(*events, strict=True)
            return np.array(times), np.array(kinds)
        intensity = 4 + 4 * np.sin(2 * np.pi * now) + excited.sum(1)
        if (kind := int(np.searchsorted(intensity.cumsum(), rng.random() * bound))) < 2:
            events.append((now, kind))
            excited[:, kind] += HEIGHT[:, kind]


def draw_hazards(ax, hours, curves):
    ax.plot(
        hours, 8 + 8 * np.sin(hours * np.pi / 12), color="black", label="true baseline, both kinds"
    )
    for (name, values), color in zip(curves.items(), (BLUE, ORANGE), strict=True):
        ax.plot(hours, np.mean(values, 0), "--", color=color, label=name)
        ax.fill_between(hours, *np.quantile(values, [0.025, 0.975], axis=0), color=color, alpha=0.2)
    clock_axis(ax.xaxis, 6)
    ax.set(xlabel="Time of day", ylabel="Per day")
    ax.legend(frameon=False, fontsize="small")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=100)
    arguments = arguments.parse_args()
    rng, hours = np.random.default_rng(0), np.linspace(0, 24, 49)
    data = [simulate_hawkes(100, rng) for _ in range(arguments.replicates)]
    fits = {
        "Episode model": [jaxclem.fit(*own, window=5) for own in data],
        "Hawkes, the paper's": [jaxclem.fit_hawkes(*own, variant="daily") for own in data],
        "Hawkes, strong": [jaxclem.fit_hawkes(*own) for own in data],
        "Hawkes, strong, penalty 0.05": [jaxclem.fit_hawkes(*own, penalty=0.05) for own in data],
    }
    axes, rows = pyplot.subplots(2, 3, figsize=(12, 7), layout="constrained")[1].ravel(), []
    for at, (name, own) in enumerate(fits.items()):
        checks = [fit.goodness_of_fit(seed=seed) for seed, fit in enumerate(own)]
        rows.append((name, np.mean([check.p_value <= 0.05 for check in checks])))
        for ax, curve in zip(
            axes[:3] if at == 0 else axes[2 + at : min(3 + at, 5)],
            checks[0].envelopes,
            strict=False,
        ):
            envelope(sum(c.envelopes[curve] for c in checks) / len(checks), ax, f"{name}: {curve}")
    curves = {
        "parent hazard": [fit.hazard(hours)["hazard"] for fit in fits["Episode model"]],
        "strong Hawkes baseline": [fit.baseline(hours).sum(0) for fit in fits["Hawkes, strong"]],
    }
    draw_hazards(axes[5], hours, curves)
    save(axes, arguments.out, "misspecification.png")
    show("Rejected at the 5% level", pd.DataFrame(rows, columns=["model", "share"]))
    found = {
        name: np.mean([fit.branching for fit in own], 0).ravel()
        for name, own in fits.items()
        if "strong" in name
    }
    show("Branching ratios", pd.DataFrame({"true": BRANCHING.ravel(), **found}))
    events = pd.concat(
        pd.DataFrame({"user": u, "time": t, "kind": k}) for u, (t, k) in enumerate(data)
    )
    print(f"\n{jaxclem.compare(events)}")


if __name__ == "__main__":
    main()
