# Serve moving users over many slots: pilots, tracking, scheduling and 5G throughput.
#
# Settings (periods are in slots), beside those of `trihybrid solve`:
#   speed_m_s=3  heading_deg=     a number or one for each user; default heading: at random
#   slots=200  slot_s=0.125e-3
#   pilots.symbols=60             of each sounding period; null: the exact channel, for free
#   pilot_every=4                 the period of the pilots, and of F_BB
#   phase_every=                  of the phases and the schedule; default: pilot_every
#   pattern_every=                of the patterns; default: phase_every
#   delay_slots=1                 from the pilots to the first slot that uses them
#   fairness_slots=100            the proportional-fair scheduler's memory; null: fixed weights
# It needs the extra `link`.
#
# Examples:
#   trihybrid simulate speed_m_s=10 pattern_every=64
#   trihybrid simulate channel=traced channel.users=8 rf_chains=6 pilots.symbols=160 phase_every=8
#   trihybrid simulate -m speed_m_s=1,3,10 pilot_every=2,8 out=sweep
#   trihybrid simulate -m +experiment=speed
defaults:
  - solve
  - override link: nr
  - _self_

speed_m_s: 3
slots: 200
slot_s: 0.125e-3
pilot_every: 4
phase_every: null
pattern_every: null
delay_slots: 1
fairness_slots: 100
pilots:
  symbols: 60

baseline: false
