"""Training frameworks. Each module here imports its framework, and nothing else imports it."""
