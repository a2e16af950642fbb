"""Many jobs: their combinations, the search among them, and their isolation."""
