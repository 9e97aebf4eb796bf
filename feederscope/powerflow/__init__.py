"""The three-phase load flow, with its devices and local controls."""
