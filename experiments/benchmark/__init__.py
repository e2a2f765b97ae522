"""Speed and memory, as ratios within one run. Needs the extra `benchmark`."""
