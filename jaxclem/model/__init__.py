"""The episode model: its laws, their parameters, and the weights they give the recursion."""
