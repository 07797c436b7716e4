"""The forms of model, and the Gaussian process that they share. Private."""
