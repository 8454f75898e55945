"""Turning files and data frames into rows."""
