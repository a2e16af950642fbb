"""What the stages share: data terms, solvers and optimisers."""
