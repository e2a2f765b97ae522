"""From files and frames to a log of events. Nothing here imports JAX."""
