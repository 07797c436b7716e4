"""Kriging, tiles and stands. Private."""
