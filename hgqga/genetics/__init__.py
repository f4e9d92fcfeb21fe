"""What HGQGA's steps work on: the population, its Gray code, and the granules."""
