"""Find episodes of activity in logs of timestamped events.

Names load on first use, so that the command and the readers start without JAX.
"""

import hashlib
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"


def _source_digest() -> bytes:
    paths = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


# Compiled kernels are cached under the source as it was when it was imported.
_SOURCE_DIGEST = _source_digest()

if TYPE_CHECKING:
    from jaxclem import analysis, functional, plots
    from jaxclem.api.comparing import compare
    from jaxclem.api.fitting import fit, fit_drift, fit_many, load
    from jaxclem.api.hawkes import fit_hawkes
    from jaxclem.api.labelling import label
    from jaxclem.api.likelihood import log_likelihood, parent_probabilities, simulate
    from jaxclem.data.reading.read import read_events
    from jaxclem.engine.cache import use_cache
    from jaxclem.errors import InputError, JaxclemWarning
    from jaxclem.model.count_laws import CountLaw
    from jaxclem.model.laws import GapLaw, WaitLaw
    from jaxclem.model.spec import Model
    from jaxclem.plots.report import write_report
    from jaxclem.results.cohort import Cohort
    from jaxclem.results.fit import Fit
    from jaxclem.results.population import Population
    from jaxclem.sessions.sessionizer import Sessionizer

_HOMES = {
    "api.comparing": ("compare",),
    "engine.cache": ("use_cache",),
    "errors": ("InputError", "JaxclemWarning"),
    "api.fitting": ("fit", "fit_drift", "fit_many", "load"),
    "api.labelling": ("label",),
    "api.likelihood": ("log_likelihood", "parent_probabilities", "simulate"),
    "model.count_laws": ("CountLaw",),
    "model.laws": ("GapLaw", "WaitLaw"),
    "results.population": ("Population",),
    "model.spec": ("Model",),
    "data.reading.read": ("read_events",),
    "plots.report": ("write_report",),
    "results.cohort": ("Cohort",),
    "results.fit": ("Fit",),
    "sessions.sessionizer": ("Sessionizer",),
    "api.hawkes": ("fit_hawkes",),
}

__all__ = [
    "Cohort",
    "CountLaw",
    "Fit",
    "GapLaw",
    "InputError",
    "JaxclemWarning",
    "Model",
    "Population",
    "Sessionizer",
    "WaitLaw",
    "analysis",
    "compare",
    "fit",
    "fit_drift",
    "fit_hawkes",
    "fit_many",
    "functional",
    "label",
    "load",
    "log_likelihood",
    "parent_probabilities",
    "plots",
    "read_events",
    "simulate",
    "use_cache",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxclem' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    return (
        getattr(import_module(f"jaxclem.{home}"), name)
        if home
        else import_module(f"jaxclem.{name}")
    )


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
