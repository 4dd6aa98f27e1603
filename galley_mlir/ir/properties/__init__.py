"""What the optimizers may know of a tensor."""
