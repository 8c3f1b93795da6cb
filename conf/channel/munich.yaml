# The paper's cell, already traced: a 10 x 10 array and three 2 x 2 users in Munich, at 30 GHz.
_target_: trihybrid_torch.channels.munich_rays
