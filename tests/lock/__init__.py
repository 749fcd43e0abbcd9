"""The mutex, and through it the client and the protocol that every kind shares."""
