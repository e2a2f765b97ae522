"""Pooling: users whose parameters are drawn from one population."""
