"""The workers that run the feeders' cycles, and what passes between them and the daemon."""
