"""How near the stand tables come to the truth, beside a random forest and the plots' plain mean."""
