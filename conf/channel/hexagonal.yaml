# The hexagonal sites of 3GPP TR 38.901, from Sionna. It needs the extra tr38901: see docs/stations.md.
_target_: trihybrid_torch.channels.hexagonal_rays
scenario: umi             # umi, uma or rma
rings: 1                  # 0, 1 or 2, for 3, 21 or 57 sectors
users: 4                  # in the area of each sector
cells: null               # a number gives a batch of drops
tx_array: [8, 8]          # [rows, columns], or a list of [x, y, z] in wavelengths
rx_array: [1, 2]
spacing_wavelengths: 0.5
frequency_hz: 3.5e+9
site_distance_m: null     # null is the scenario's
indoor_probability: 0
seed: ${seed}
