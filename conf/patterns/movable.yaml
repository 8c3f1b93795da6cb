# An element that moves: each of its states at each place is a state.
defaults:
  - /patterns@element: tr38901 # any option of patterns, as in patterns.element=rotatable
  - _self_

_target_: trihybrid_torch.patterns.Movable
places_wavelengths: null # a list of [x, y, z] from the element's position; or else a grid:
grid: null # [rows, columns] in the array's plane; null is [3, 3]
step_wavelengths: null # of that grid; null is 0.1
min_spacing_wavelengths: 0.25 # places that let two elements come closer are refused
