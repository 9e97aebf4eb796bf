"""Sources of readings and sinks of results, one module or folder a protocol."""
