"""The paper's estimator, for one batch of histories: EM from several starts, and the sandwich."""
