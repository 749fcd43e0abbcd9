"""How requests reach Redis and messages come back, on whichever node serves a name."""
