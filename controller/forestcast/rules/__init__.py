"""From a plan to flow and group entries, and from one set of entries to the next."""
