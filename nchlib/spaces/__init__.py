"""Where a field lives, and how it is transformed and summed."""
