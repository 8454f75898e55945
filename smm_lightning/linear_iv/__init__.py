"""Linear instrumental-variable problems."""
