"""From a channel tensor to precoders and rates. Users reach it through `trihybrid_torch.solve`."""
