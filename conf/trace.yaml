# Ray-trace a scene into rays.npz: one cell, or a pool of users to draw cells from.
#
# Settings (the default comes first), which `trihybrid solve channel=sionna` takes too:
#   channel.scene=munich|etoile|florence|san_francisco|FILE.xml
#   channel.bs_position_m=[X,Y,Z]  channel.bs_orientation_deg=[AZIMUTH,DOWNTILT,ROLL]
#   channel.user_positions_m=[[X,Y,Z],...]  channel.user_orientations_deg=
#   channel.random_users=N  seed=0      N outdoor users with coverage, in place of given ones
#   channel.distance_m=[20,200]  channel.sector_deg=120  channel.min_gain_db=-125
#   channel.tx_array=[10,10]  channel.rx_array=[2,2]  channel.frequency_hz=30e9
#   channel.synthetic=true              false traces every pair of antennas
#   channel.max_depth=3  channel.refraction=false  channel.diffraction=false
#   channel.samples=300000  channel.max_paths=  channel.cache=true
#
# Examples:
#   trihybrid trace out=cell
#   trihybrid solve channel=file channel.path=cell/rays.npz
#   trihybrid trace channel.scene=etoile channel.random_users=1500 out=pool
defaults:
  - _self_
  - channel: sionna

seed: 0
