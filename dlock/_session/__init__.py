"""What a client holds and awaits, for which owner, and what is due when. It knows no kinds."""
