"""The call that every model answers, and the way from a user's table through it to a table of forecasts."""
