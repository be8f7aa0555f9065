"""Handles to DNS names and records, and back. Pure functions, shared by server and client."""
