"""The default search: starts, neighbours, one table and one evidence."""
