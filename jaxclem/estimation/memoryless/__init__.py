"""The pooled fit of the robust preset, whose episodes have no memory and need no recursion."""
