"""What sessions are, and how they are doing."""
