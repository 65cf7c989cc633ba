"""Word links: reading them, and making them."""
