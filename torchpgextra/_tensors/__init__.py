"""Parameters as one flat agents × entries matrix, and arithmetic on such matrices."""
