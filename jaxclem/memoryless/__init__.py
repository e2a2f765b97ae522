"""The fit of models whose episodes have no memory, on flat arrays of events."""
