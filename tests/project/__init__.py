"""The documentation, the examples and the distribution."""
