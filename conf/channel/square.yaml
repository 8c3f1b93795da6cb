# Three stations that face a square in Munich, already traced at 30 GHz. See docs/stations.md.
_target_: trihybrid_torch.channels.square_rays
users: 3                  # for each station
cells: null               # a number gives a batch of drops
tx_array: [6, 6]          # [rows, columns], or a list of [x, y, z] in wavelengths
rx_array: [1, 2]
spacing_wavelengths: 0.5
seed: ${seed}
