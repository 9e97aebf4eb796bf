"""The daemon: its configuration, cycle, history and HTTP API."""
