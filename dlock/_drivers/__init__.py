"""The two ways to run the core: in threads, and in asyncio tasks."""
