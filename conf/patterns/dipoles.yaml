# A whole array as one network, computed here: driven dipoles with switched parasitic ones.
# It brings its own geometry and its exact coupling: docs/networks.md.
_target_: trihybrid_torch.patterns.dipole_array
rows: 2
columns: 4
spacing_wavelengths: 0.7
parasites: 4 # for each feed, from 0 to 4: two reflectors, and then two directors
resistance_ohm: 1.0 # the loss of a switch
codes: null # the states to offer, by default all; bit i switches parasitic dipole i on
