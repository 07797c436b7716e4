"""The dynamic model of Finley and others: its density, its samplers and its predictions."""
