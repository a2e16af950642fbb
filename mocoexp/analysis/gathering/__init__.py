"""The pass over a movie that gathers what the measures need."""
