"""Parameters that explain observed data."""
