"""The process that a run lives in: its log, its cost, its failures and its exit."""
