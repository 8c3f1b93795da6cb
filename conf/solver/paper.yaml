# The paper's WMMSE algorithms and hybrid decomposition, as published.
name: paper
