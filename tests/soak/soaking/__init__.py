"""The soak: its load, its kills and its gauges."""
