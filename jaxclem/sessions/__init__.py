"""Where episodes divide: the scale of the gaps, and what known episodes teach."""
