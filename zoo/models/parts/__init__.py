"""What only one model needs."""
