"""The `forestcast` command."""
