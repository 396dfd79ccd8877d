"""Which sessions are due, and what each needs."""
