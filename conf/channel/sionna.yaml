# A scene traced with Sionna RT, then cached. docs/tracing.md explains each setting.
_target_: trihybrid_torch.channels.trace
scene: munich                 # munich, etoile, florence, san_francisco, ..., or your scene.xml
bs_position_m: null           # [x, y, z]; null is the city's preset. A list of them: several stations
bs_orientation_deg: null      # [azimuth, downtilt, roll]; null faces the first given user
user_positions_m: null        # [[x, y, z], ...]; null is the paper's in munich, else 3 at random
user_orientations_deg: null   # one for all, or one each; null is upright, facing the base station

random_users: null            # this many users on open ground, in place of user_positions_m
distance_m: [20, 200]         # their distance along the ground
sector_deg: 120
user_height_m: 1.5
min_gain_db: -125             # the weakest total path gain that counts as coverage
seed: ${seed}

tx_array: [10, 10]            # [rows, columns], or a list of [x, y, z] in wavelengths
rx_array: [2, 2]
spacing_wavelengths: 0.5
frequency_hz: 30.0e+9

synthetic: true               # false traces every pair of antennas, which takes minutes
max_depth: 3
refraction: false
diffraction: false
samples: 300000               # rays launched from each antenna
max_paths: null               # keep only this many of the strongest
cache: true
