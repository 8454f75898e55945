"""Summarising, tuning and refitting a module."""
