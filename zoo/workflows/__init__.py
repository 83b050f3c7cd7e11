"""One file a command, config in and run folder out, and what the commands share."""
