"""The entry points: each reads, estimates, and wraps the result."""
