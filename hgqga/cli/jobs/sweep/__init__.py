"""A sweep: the plan of its jobs, their launch, and the summary of their outcomes."""
