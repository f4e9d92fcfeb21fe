"""A user's problem: its file, its keys and its objective."""
