"""What the past says about the future: the filter, forecasts and held-out scores."""
