"""Where further plots would cut the stands' error most."""
