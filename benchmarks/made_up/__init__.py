"""Studies and fits drawn from the models themselves, for the benchmarks and the tests."""
