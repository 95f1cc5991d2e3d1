# One CUDA GPU. The network is too small to gain from half precision, whose casts add kernels.
accelerator: cuda
