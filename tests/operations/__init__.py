"""What the library offers to operators: inspection, breaking and telemetry."""
