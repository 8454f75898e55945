"""All that touches Lightning: the modules, their callbacks, and the calls that run a Trainer."""
