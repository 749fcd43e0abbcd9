"""Requests and replies that are lost, late or repeated."""
