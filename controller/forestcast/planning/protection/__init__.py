"""Detours round every link of a tree, and a tree whose detours keep the bounds."""
