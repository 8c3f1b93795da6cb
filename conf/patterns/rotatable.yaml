# An element that turns, with its polarisation: each of its states in each orientation is a state.
defaults:
  - /patterns@element: tr38901 # any option of patterns, as in patterns.element=parasitic
  - _self_

_target_: trihybrid_torch.patterns.Rotatable
orientations_deg: null # a list of [azimuth, downtilt, roll]; or else a grid of these three lists:
azimuths_deg: null # with no list at all: [-45, 0, 45]
downtilts_deg: null # with no list at all: [-30, 0, 30]
rolls_deg: null
