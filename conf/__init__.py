"""Hydra configs, installed as `trihybrid_torch.conf`."""
