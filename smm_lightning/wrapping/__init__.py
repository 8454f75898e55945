"""Calling and probing a user's network."""
