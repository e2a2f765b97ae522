"""Drawing events from a model."""
