"""A seeded campaign that holds every engine against a reference on random nets."""
