# A few trained iterations.
name: unfolded
checkpoint: null # the shipped one
