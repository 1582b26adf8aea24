"""Whether a model predicts boreholes that it has not seen."""
