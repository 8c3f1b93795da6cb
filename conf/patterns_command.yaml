# Plot and summarise antenna patterns, to check that a file was read as you meant it.
#
# Settings (the default comes first), which `trihybrid solve` takes too:
#   patterns=gaussian|parasitic|files|network|dipoles|tr38901|isotropic
#   patterns.path=PATH                  a file, a folder or a glob: HFSS, CST, FEKO, Remcom, TICRA,
#                                       NEC, MSI, Atoll, Radio Mobile, SPLAT! or a table
# Where a file leaves one of these open, the error asks for it:
#   patterns.frequency_hz=  patterns.boresight=+x|+z|...  patterns.missing=zero|hold
#   patterns.angles=[phi,theta]  patterns.angle_unit=deg|rad  patterns.scale=db|power|field
#   patterns.columns=[3,5-8]  patterns.sheet=  patterns.variable=
#   patterns.components=[theta,phi,theta_phase,phi_phase]  patterns.embedded=true|false
#   patterns.cuts=symmetric|horizontal|vertical|horizontal_vertical|vertical_horizontal
# To change what was read (the last two work with every option):
#   patterns.efficiency=normalize|keep  patterns.magnitude=false|true  patterns.slant_deg=
#
# Examples:
#   trihybrid patterns patterns=parasitic
#   trihybrid patterns patterns=files 'patterns.path=states/*.ffd' patterns.boresight=+z
#   trihybrid patterns patterns=files patterns.path=cuts.xlsx patterns.cuts=horizontal patterns.scale=db
defaults:
  - _self_
  - patterns: gaussian

patterns:
  magnitude: null # true keeps only the magnitude, as the paper does
  slant_deg: null # turns the polarisation from vertical towards horizontal
