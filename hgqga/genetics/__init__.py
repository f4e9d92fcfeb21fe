"""Gray coding, granules and the genetic operators, each over many runs at once."""
