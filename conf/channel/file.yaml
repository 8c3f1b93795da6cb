# Your own h, or rays, from .npz, .npy, .pt, .mat or HDF5. See docs/channel-files.md.
_target_: trihybrid_torch.channels.read_channel
path: ???
key: null      # the variable, such as H, run.h or H{2}; null is h, or the only one
axes: null     # the stored order, such as MNK, BKMN or KMNC; null is KMN or KMNS
states: null   # S, where a user's matrix is M x (N S)
parts: null    # the axis with real and then imaginary parts: first, last, 2, ...; interleaved; none
users: null    # draw a cell of this many users from a pool of rays
cells: null    # draw this many such cells
seed: ${seed}
