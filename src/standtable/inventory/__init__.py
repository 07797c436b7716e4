"""Tables in, counts by plot, group and class out. Private."""
