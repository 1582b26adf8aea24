"""Linear maps from white noise to a Gaussian field."""
