"""The map grid; rasters and tables, written whole or not at all. Private."""
