# An element, or with feeds a whole array, from its ports' patterns, its S-parameters and its
# switches' loads: docs/networks.md.
# To read tables, add settings of patterns=files with +, as in +patterns.scale=.
_target_: trihybrid_torch.patterns.read_network
path: ??? # the ports' complex patterns: a folder, a glob or a list, in port order
touchstone: null # an .sNp or .ts file; null takes the one that PyAEDT's folder names
feeds: null # a whole array's driven ports, from 1; null is one element, whose feed is port 1
switches: null # each of those feeds' loaded ports, such as [[2,3],[5,6]]
reactances_ohm: null # the loads of every switch, such as [-80,open], or a list for each switch
resistances_ohm: null # in series with them: a number, or lists that match
codes: null # the states to offer, by default all; port 2's load is the lowest digit
frequency_hz: null # which of several frequencies, or that of patterns that state none
boresight: null # the files' axis that faces the cell: +x, -x, +y, -y, +z or -z
up: null # the files' axis that points up; +z, or -x for boresight +z
phase_reference: null # array if all fields refer to one origin, whatever positions the files state
missing: null # for a part of the sphere left out: zero or hold
efficiency: normalize # or keep, to leave each state its mismatch and its losses
input_power_w: null # the power fed to each port, behind fields in volts, for efficiency=keep
