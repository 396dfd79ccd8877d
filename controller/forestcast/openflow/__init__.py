"""The only code that imports Ryu or os-ken."""
