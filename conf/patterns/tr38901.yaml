# The element of 3GPP TR 38.901, without loss.
_target_: trihybrid_torch.patterns.TR38901
