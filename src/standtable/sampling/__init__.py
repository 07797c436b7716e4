"""Samplers, chains and convergence. Private."""
