"""What each kind does. Entries change only through the session."""
