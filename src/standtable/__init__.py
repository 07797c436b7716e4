"""Stand-table maps from field plots and airborne LiDAR."""
