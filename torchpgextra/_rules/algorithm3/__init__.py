"""The paper's iteration and its two linesearches."""
