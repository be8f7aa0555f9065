"""Query in, reply out. No sockets, and the time is an argument."""
