"""Most of the tests' time would go into optimising code that then runs for a moment.

So only the kernels that the tests run at length are compiled as they are for users. The others skip
the optimiser, which makes their compiles three times as quick and changes only their rounding. Set
JAXCLEM_TEST_OPTIMISED=1 to compile everything as users do.
"""

import gc
import os
from pathlib import Path

import jax

from jaxclem import Model
from jaxclem.engine import compiled
from jaxclem.engine.tiles import FIRST_CAP

QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
ROBUST = {"hazard": "spline", "gaps": "lognormal", "waits": "exponential"}
# Whole cohorts are fitted with these, so all their kernels are optimised.
FOR_COHORTS = {Model(), Model(pooled=True), Model(one_kind=True)}
# These take many steps, so the kernels of the EM loop are.
FOR_MANY_STEPS = {
    model.for_kernels
    for model in (
        Model(priors=True),
        Model(kinds="abc"),
        Model(one_kind=True, censored=True),
        Model(daily=("alpha", "gamma", "mu", "gaps")),
        Model.flexible(),
        Model.predictive(),
        Model.flexible(one_kind=True, hazard="constant"),
        Model.robust(**ROBUST),
        Model.robust(one_kind=True, **ROBUST),
        Model.robust(one_kind=True, **ROBUST | {"hazard": "constant"}),
    )
}
# The code that a child process or a notebook starts with, to compile as the tests do.
PREAMBLE = (
    f"import sys; sys.path.append({str(Path(__file__).parent)!r}); "
    "import compiling; compiling.optimise(); "
)


def runs_at_length(function, static, arrays):
    name, model = function.__name__, next(iter(static), None)
    if name == "expectations":  # it and the next are shared among models
        ageing, _, likeliest = static
        return ageing.law.built_in and not likeliest
    if name == "indirect_part":
        ageing, cap = static
        parameters = arrays[2][0].shape[1]
        return parameters in {model.layout.joint for model in FOR_COHORTS} or (
            cap > FIRST_CAP and (ageing.daily or ageing.law.dispersed)
        )
    if name == "_advance":  # the simulator, which is quick to compile
        return True
    if name in ("tile_terms", "block_sums", "chunk_step") and model in FOR_MANY_STEPS:
        return True
    return model in FOR_COHORTS


def optimise(which=runs_at_length):
    """From now on, optimise only the kernels for which `which` holds."""
    gc.set_threshold(100_000)  # tracing makes many objects, and sweeping them is slow
    if os.environ.get("JAXCLEM_TEST_OPTIMISED"):
        return
    as_for_users = compiled._compiled

    def with_effort(function, key, tuning, arrays):
        if not which(function, key.static, arrays):
            tuning = QUICK
        return as_for_users(function, key, tuning, arrays)

    compiled._compiled = with_effort
    # For the tests' and the notebooks' own uses of jit. XLA aborts on a flag that it does not know.
    if jax.lib.__version__.startswith("0.10."):
        flags = (f"--{name}={str(value).lower()}" for name, value in QUICK.items())
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
