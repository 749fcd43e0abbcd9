"""Measures dlock beside other Redis locks. Run it with ``make bench``.

To add a lock, add an entry in contenders.py. To add a workload, add one in scenarios.py.
"""
