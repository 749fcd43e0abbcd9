-- A script is several of these files joined together (see dlock/_core/scripts.py). Each file
-- opens by naming the locals that it takes from earlier files and those that it leaves to later ones.
std = "lua51"
max_line_length = 100
read_globals = { "redis", "cjson", "KEYS", "ARGV" }
