"""The mathematics of Markov chains, on tensors and arrays, with no names or files."""
