# A model of a physical 64-state element: a driven dipole and six switched parasitic ones.
_target_: trihybrid_torch.patterns.Parasitic
