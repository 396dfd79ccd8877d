"""The one way in which a session changes: query, plan, admit, install, store."""
