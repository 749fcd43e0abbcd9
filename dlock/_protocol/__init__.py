"""What the scripts take and return. Nothing here talks to Redis."""
