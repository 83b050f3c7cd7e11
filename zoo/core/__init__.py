"""What all models share: the contract, scaling, training, intervals and checkpoints."""
