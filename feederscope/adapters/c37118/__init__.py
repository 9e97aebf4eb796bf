"""IEEE C37.118.2 synchrophasors: framing, configuration and data frames, and the client."""
