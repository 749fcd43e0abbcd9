"""Which entries a client has in Redis, and what is due for each of them when.

A session is told who is asking, as a `Holder`, and never works that out. Nor does it know one kind
of synchronizer from another: a kind that needs more than `SessionEntry` has subclasses it.

    session.py   puts the parts together, and closes them
    requests.py  sends a request until it is answered
    table.py     keeps the entries, and acts on each change of their state
    renewer.py   sends what is due in the background, at the times that timers.py keeps
    holds.py     renews, re-enters and suspends a hold at its holder's wish
    release.py   releases grants, and gives up entries
"""
