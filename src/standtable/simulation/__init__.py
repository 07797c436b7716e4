"""The example forest, and draws from the model. Private."""
