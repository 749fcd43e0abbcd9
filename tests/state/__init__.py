"""The state machine of one entry."""
