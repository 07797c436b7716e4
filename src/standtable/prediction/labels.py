"""What is mapped, in the order of the arrays that hold it."""

STATISTICS = ("lower", "median", "upper", "mean", "range")
QUANTITIES = ("trees_per_ha", "basal_area_m2_ha", "qmd_cm")
