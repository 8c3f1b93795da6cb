# Better starts, and steps on the true rate: higher rates than the paper, in less time.
name: fast
effort: 1.0 # more searches longer
