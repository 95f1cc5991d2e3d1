# One CUDA GPU, with the network in bfloat16. Chain arithmetic stays in float64.
accelerator: cuda
precision: bf16-mixed
