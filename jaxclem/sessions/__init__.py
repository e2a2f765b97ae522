"""Dividing a log into episodes, with no model fitted."""
