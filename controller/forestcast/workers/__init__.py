"""Planning in other processes, so that a busy solver never delays a probe."""
