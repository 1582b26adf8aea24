"""Learning from data: the likelihood, fits, posteriors and cross-validation."""
