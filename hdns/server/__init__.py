"""Sockets, processes, and the guards that a public address needs."""
