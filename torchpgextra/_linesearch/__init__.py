"""The paper's test and automatic β, on plain numbers. `saddle` uses them too."""
