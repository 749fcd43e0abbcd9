"""What each kind of synchronizer does, for a caller that says who it is and which grant it means.

Start at acquire.py. Entries change only through the session.
"""
