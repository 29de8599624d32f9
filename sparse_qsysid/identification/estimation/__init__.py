"""The best model of one structure."""
