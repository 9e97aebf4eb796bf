"""State estimation by equality-constrained weighted least squares."""
