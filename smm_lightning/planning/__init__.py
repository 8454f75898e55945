"""Examining the data and the networks, to decide which parts a fit uses."""
