# A ring for a few agents, and the exponential graph for many.
name: auto
