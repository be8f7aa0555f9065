"""Existing Handle services that hdns can answer from."""
