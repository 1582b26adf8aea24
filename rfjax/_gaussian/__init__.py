"""The Gaussian field under every model: how to factor it, condition it and check it."""
