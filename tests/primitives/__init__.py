"""What each kind of synchronizer does."""
