"""One thin file per command: Hydra config in, files out."""
