"""The report: one page that works offline, and its figures as files."""
