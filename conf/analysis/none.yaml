# No analysis. A run is still checked for reasons to warn, and scored against its held-out readouts and any truth.
{}
