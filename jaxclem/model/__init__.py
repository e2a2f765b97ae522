"""The episode model: four parts, their parameters, and the weights they give the recursion."""
