"""The bank: shots that are bought in advance, in few hardware jobs, and handed out later."""
