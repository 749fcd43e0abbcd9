"""What users call: clients, their arguments, and what only asyncio has."""
