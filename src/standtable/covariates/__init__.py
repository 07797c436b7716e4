"""Point clouds and rasters in, values on plots and on the grid out. Private."""
