"""New points through the layers: the predictor, and all that is made from its results."""
