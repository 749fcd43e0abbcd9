"""Worker processes on real servers under injected faults, and a checker for what they record.

`segment` runs `worker` processes and injects `faults`. They write a `history`, which `checker`
judges knowing nothing of dlock. See docs/concepts/evidence.md.
"""
