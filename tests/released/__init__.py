"""The current code beside each release: its data, its processes and its interface."""
