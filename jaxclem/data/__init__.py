"""Events in memory: clocks, spans and histories. Nothing here imports JAX."""
