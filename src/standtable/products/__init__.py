"""Mosaics, exports, figures and the report. Private."""
