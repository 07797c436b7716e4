"""The evidence for the form totals_first: that its sampler is right, and how fast it is."""
