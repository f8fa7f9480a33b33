"""A study over a fixed suite of cases, and its leaderboard."""
