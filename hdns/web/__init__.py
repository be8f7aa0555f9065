"""`hdns web`: an HTTP front on the client. Needs the `web` extra."""
