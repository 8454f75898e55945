"""Effects and intervals of a finished fit."""
