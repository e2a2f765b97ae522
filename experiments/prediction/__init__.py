"""Held-out prediction on the real data, against Hawkes and neural rivals."""
