"""Ordinary Ethernet forwarding beside the sessions. Like the core, it is told the time and does no I/O."""
