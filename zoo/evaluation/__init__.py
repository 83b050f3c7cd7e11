"""Judging models: backtests, scores, leaderboards and searches."""
