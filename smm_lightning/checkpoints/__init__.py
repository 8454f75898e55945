"""Storing and migrating the record of a fit."""
