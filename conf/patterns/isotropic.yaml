# A gain of 1 in every direction.
_target_: trihybrid_torch.patterns.Isotropic
