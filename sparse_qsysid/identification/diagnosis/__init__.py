"""Reasons why the data cannot determine a fitted model, as findings without words."""
