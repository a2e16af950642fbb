"""Config into stages: their order, reuse and resume, and the run folder."""
