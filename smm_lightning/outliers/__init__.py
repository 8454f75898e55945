"""Finding wrong rows."""
