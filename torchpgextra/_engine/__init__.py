"""All-or-nothing steps: the buffers, the closure, stopping, and keeping ranks in step."""
