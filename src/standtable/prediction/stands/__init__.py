"""Stand tables for polygons, from cells that are drawn jointly."""

CELLS_A_STAND = 25  # Drawing a stand's stems and summarising them costs about as much.
