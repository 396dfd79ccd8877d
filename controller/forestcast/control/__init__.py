"""Sessions and their repair: events in, commands out."""
