"""`mocoexp view`: results in three planes and time, drawn by NiiVue in a browser."""
