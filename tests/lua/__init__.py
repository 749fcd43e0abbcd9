"""What the scripts decide: the order of the queue, expiry and limits."""
