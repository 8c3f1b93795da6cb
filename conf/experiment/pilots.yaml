# @package _global_
# For `trihybrid compare`: the rate net of pilots against their number, by antenna and estimator.
defaults:
  - override /channel: traced

channel:
  cells: 8
pilots:
  coherence_symbols: 2000
stage: hybrid
save_solutions: false
over: pilots.symbols=12,24,36,60,120,360
reference: states / h known
# Soundings through designs are nearly dependent, so they would amplify the noise of least squares.
designs:
  - [fixed / h known, antenna=fixed, pilots.symbols=null]
  - [fixed / paths, antenna=fixed]
  - [fixed / paths with random soundings, antenna=fixed, pilots.sounding=random]
  - [fixed / genie, antenna=fixed, pilots.estimator=genie]
  - [fixed / OMP, antenna=fixed, pilots.estimator=omp]
  - [fixed / LMMSE, antenna=fixed, pilots.estimator=lmmse]
  - [fixed / least squares, antenna=fixed, pilots.estimator=least_squares, pilots.sounding=random]
  - [states / h known, antenna=states, pilots.symbols=null]
  - [states / paths, antenna=states]
  - [states / paths with random soundings, antenna=states, pilots.sounding=random]
  - [states / genie, antenna=states, pilots.estimator=genie]
  - [states / OMP, antenna=states, pilots.estimator=omp]
  - [states / LMMSE, antenna=states, pilots.estimator=lmmse]
  - [states / least squares, antenna=states, pilots.estimator=least_squares, pilots.sounding=random]
  - [harmonics / h known, antenna=harmonics, pilots.symbols=null]
  - [harmonics / paths, antenna=harmonics]
  - [harmonics / paths with random soundings, antenna=harmonics, pilots.sounding=random]
  - [harmonics / genie, antenna=harmonics, pilots.estimator=genie]
  - [harmonics / OMP, antenna=harmonics, pilots.estimator=omp]
  - [harmonics / LMMSE, antenna=harmonics, pilots.estimator=lmmse]
  - [harmonics / least squares, antenna=harmonics, pilots.estimator=least_squares, pilots.sounding=random]
  - [metasurface / h known, antenna=dma, pilots.symbols=null]
  - [metasurface / paths, antenna=dma]
  - [metasurface / paths with random soundings, antenna=dma, pilots.sounding=random]
  - [metasurface / genie, antenna=dma, pilots.estimator=genie]
  - [metasurface / OMP, antenna=dma, pilots.estimator=omp]
  - [metasurface / LMMSE, antenna=dma, pilots.estimator=lmmse]
  - [metasurface / least squares, antenna=dma, pilots.estimator=least_squares, pilots.sounding=random]
