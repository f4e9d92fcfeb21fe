"""A sweep (`hgqga -m`): the list of its jobs, their launch, and the summary of their results."""
