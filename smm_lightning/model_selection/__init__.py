"""Choosing the weights, and when to stop."""
