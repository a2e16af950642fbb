"""Fields that align one image with another."""
