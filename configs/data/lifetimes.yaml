format: lifetimes
