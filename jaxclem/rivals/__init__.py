"""Hawkes and Poisson processes, to measure the episode model against."""
