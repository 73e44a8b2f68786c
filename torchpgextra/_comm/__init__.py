"""Gossip, reductions and the handshake: simulated, and over torch.distributed."""
