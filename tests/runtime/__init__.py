"""How threads and tasks wait, and use sockets and clocks."""
