"""What all other code computes with: arrays and tensors, threads, and files of weights."""
