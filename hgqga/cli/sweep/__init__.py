"""A sweep: the list of its jobs, their launch, and the summary of their results."""
