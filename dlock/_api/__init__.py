"""What users call, in threads and in asyncio. Nothing is decided here."""
