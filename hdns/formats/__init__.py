"""Files in and out: Handle JSON, batch files and tables. Knows nothing of the store."""
