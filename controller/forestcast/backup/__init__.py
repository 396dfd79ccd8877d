"""The whole state as one JSON file, from and to either store."""
