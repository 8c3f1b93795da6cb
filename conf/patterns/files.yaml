# Patterns from your own files, one state a file or a column: see docs/pattern-files.md.
# null leaves a matter to the file. If the file does not settle it, the error names the setting.
_target_: trihybrid_torch.patterns.read_patterns
path: ??? # a file, a folder, a glob or a list of them
frequency_hz: null # which of several frequencies
boresight: null # the file's axis that faces the cell: +x, -x, +y, -y, +z or -z
up: null # the file's axis that points up; +z, or -x for boresight +z
clockwise: null # whether azimuth runs clockwise seen from above; true for planning tools
missing: null # for a part of the sphere left out: zero or hold
efficiency: normalize # or keep, to leave the antenna's losses in
input_power_w: null # the power behind fields in volts, for efficiency=keep
magnitude: false # true drops phase and polarisation, as the paper does
slant_deg: null # turns the polarisation from vertical towards horizontal

# A pattern for each element of an array
embedded: null # true if the files are elements, false if they are states
phase_reference: null # element or array; positions in the files settle it

# Tables
angles: null # the leading columns, such as [phi,theta] or [azimuth,elevation]
angle_unit: null # deg or rad
scale: null # db, power or field
columns: null # the gains (or a file's antennas), by name or by number from 1, such as [3,5-8]
components: null # what the columns hold, such as [theta,phi,theta_phase,phi_phase]
sheet: null # of a workbook
variable: null # or struct, of a .mat, .npz or .h5 file

# Tables with one column of angles
cuts: null # symmetric, horizontal, vertical, horizontal_vertical or vertical_horizontal
cut_boresight_deg: null # the angle at which the boresight lies, if not 0; or one for each plane
