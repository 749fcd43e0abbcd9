"""The `dlock` command."""
