"""Hessians, covariances, flags and intervals."""
