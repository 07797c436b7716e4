"""A simulated region, through the whole workflow."""
