"""The real client core and the real Lua, in a simulated world that one seed decides.

Only the driver and the server are replaced. Replay a schedule with
`make model ARGS="--seed N --trace"`.
"""
