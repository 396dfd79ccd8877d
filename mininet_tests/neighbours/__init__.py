"""Forestcast beside gear that it does not control."""
