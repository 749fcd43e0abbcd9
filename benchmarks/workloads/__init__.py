"""The measured work. Each takes a `Trial`, has a process to itself and returns `Figures`."""
