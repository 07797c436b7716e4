"""Compiling, lanes, exp and log, and random streams: all that touches Numba's internals."""
