"""Testing a fit."""
