"""Reaching the right server: URLs, connections, topologies and failovers."""
