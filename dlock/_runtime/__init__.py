"""How a thread or a task waits, spawns and uses a socket. Nothing here knows what Redis is."""
