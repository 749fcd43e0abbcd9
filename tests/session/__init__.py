"""A client's grants over time: renewal, loss, cancellation, forks and exit."""
