"""Measures dlock beside other Redis locks. Run it with ``make bench``.

A scenario (scenarios.py) is a table. Each row is a workload (workloads/), mostly on one of the
locks in contenders.py, and each column is a figure that the workload returns (figures.py).
"""
