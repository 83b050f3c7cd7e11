"""Uses of a fitted model. Each is written once, against the call that all models share."""
