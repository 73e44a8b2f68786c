"""Anderson acceleration, for a closure that never changes."""
