"""DIC, scoring rules and baselines. Private."""
