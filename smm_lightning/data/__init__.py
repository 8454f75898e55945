"""Data sources: arrays, data frames and the user's own loaders."""
