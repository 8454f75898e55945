"""Examining the data and the networks before a fit, and storing what it has found."""
