"""The rule that divides a log into sessions: the scale of its gaps, and what is taught."""
