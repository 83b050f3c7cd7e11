"""One file a command: config in, run folder out."""
