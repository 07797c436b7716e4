"""Stand tables for polygons, from cells that are drawn jointly."""
