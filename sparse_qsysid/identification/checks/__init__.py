"""Tests on readings and residuals that need no search: outliers, repeats, feedback, linearity."""
