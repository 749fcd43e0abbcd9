"""The protocol, written once: every decision, and no I/O of its own."""
