"""The rule for a closure that changes between steps."""
