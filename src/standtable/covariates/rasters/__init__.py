"""Rasters and polygons of covariates."""
