_target_: own_antenna.FreeField
degree: 2
