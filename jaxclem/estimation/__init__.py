"""EM: the E-step, the M-step, starting values, and the search for the best optimum."""
