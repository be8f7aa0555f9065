"""Handle System identifiers over DNS."""
