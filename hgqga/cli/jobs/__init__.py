"""A job: one task in one folder. What it keeps there, and how it goes on."""
