"""Trained unfolded precoders, installed as `trihybrid_torch.checkpoints`."""
