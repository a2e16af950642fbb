"""One job: its plan, its fits, its scores and its folder."""
