"""Effects, intervals and decisions from a finished fit, and the checks that warn of it."""
