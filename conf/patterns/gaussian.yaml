# The paper's Gaussian beams, on a grid of directions.
_target_: trihybrid_torch.patterns.GaussianBeams
count: 64
# Set at most one width. With neither, it is the paper's: 60.3° at half power, 85.3° at half magnitude.
half_power_width_deg: null
half_magnitude_width_deg: null
theta_range_deg: [90, 180] # of the centres, from the zenith
phi_range_deg: [-90, 90]
