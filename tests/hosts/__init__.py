"""dlock inside the servers, frameworks and event loops that users run it in."""
