"""What the rules need to know before any job runs: one module a stage."""
