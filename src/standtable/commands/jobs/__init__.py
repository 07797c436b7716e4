"""What the rules call: one module a stage, one function a rule."""
