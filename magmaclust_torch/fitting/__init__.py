"""Strategy: the loop, starts, moves out of local optima, mini-batches and checkpoints."""
