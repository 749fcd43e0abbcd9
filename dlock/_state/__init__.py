"""What a client may believe about one entry."""
