"""Simulation, the filter, forecasts and held-out scores; and the Hawkes rivals."""
