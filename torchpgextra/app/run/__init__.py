"""Run one job: join the ranks, step the optimiser, save checkpoints and judge the result."""
