"""The current code beside the first release: its data, its processes and its interface."""
