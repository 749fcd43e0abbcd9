-- Redis runs Lua 5.1. It has no `require`: dlock/_protocol/scripts.py resolves that beforehand.
std = "lua51"
max_line_length = 100
read_globals = { "redis", "cjson", "KEYS", "ARGV" }
