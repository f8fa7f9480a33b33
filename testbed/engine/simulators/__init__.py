"""Ready-made simulations, one for each class of model."""
