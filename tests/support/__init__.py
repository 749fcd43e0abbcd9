"""The test harness. conftest.py shows how a test uses it."""
