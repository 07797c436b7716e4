"""Places, the one predictor, and the summaries of cells and stands. Private."""
