"""The command line, and the planning and jobs behind the workflow's rules. Private."""
