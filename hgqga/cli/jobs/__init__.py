"""Jobs: their folders and files, resuming them, and sweeps of them."""
