"""The warp, and algebra on displacement fields."""
