"""Moves between trajectories, along directions that Hamiltonian Monte Carlo is slow in."""
