"""Reading and writing tables and TOML, for every layer."""
