"""The public optimisers: their arguments, torch's protocol, refusals and saved state."""
