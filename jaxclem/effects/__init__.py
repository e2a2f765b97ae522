"""What covariates do to the observed rate, size and length of episodes."""
