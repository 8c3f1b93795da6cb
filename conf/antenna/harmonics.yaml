# Model II: each element's pattern is any sum of real spherical harmonics.
name: harmonics
degree: 6 # (degree + 1)² coefficients
rho: 0.7 # the share of the energy in the isotropic harmonic
nonnegative: false # true enforces G ≥ 0 in place of a fixed rho
