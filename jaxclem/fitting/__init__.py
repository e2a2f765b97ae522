"""The fit of a cohort: its preparation, what its users share, its batches, and the result."""
