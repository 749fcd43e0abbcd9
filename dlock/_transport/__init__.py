"""How a request reaches the right node, and when its reply counts.

Nothing here knows what a lock or a lease is. Start at `router.py`, which picks a `node.py`, whose
`connection.py` carries each `request.py`. Messages come through `subscriber.py`.
"""
