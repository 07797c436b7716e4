"""The study file, and the errors that a user sees. Private."""
