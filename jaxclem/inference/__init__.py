"""Intervals, tests between fits, and tests of fit."""
