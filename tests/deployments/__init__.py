"""The servers that dlock runs on: their topologies, failovers and restrictions."""
