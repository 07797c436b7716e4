"""Priors, Gaussian process, log density and gradient. Private."""
