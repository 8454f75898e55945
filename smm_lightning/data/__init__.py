"""Holding, splitting, sampling and streaming rows."""
