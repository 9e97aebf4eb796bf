"""The engineering model, the numerical model that it compiles to, and topology."""
