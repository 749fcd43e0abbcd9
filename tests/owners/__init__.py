"""Who is calling, and which hold they mean."""
