"""The public classes: what they share, and their forms for threads and for asyncio."""
