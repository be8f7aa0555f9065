"""Key files. Their contents never appear in a message."""
