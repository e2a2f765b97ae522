"""What fitting returns: `Fit` and `Cohort`, their tables, summaries and files."""
