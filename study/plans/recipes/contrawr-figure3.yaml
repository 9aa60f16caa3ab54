about: >-
  ContraWR's Figure 3, with labels for 0.5, 1, 2, 5 and 10 % of the people (at least one).
  Unlike the paper's, the pretext group stays the same throughout.
methods: [contrawr, moco, simclr, byol, simsiam]
plan: labels
metric: accuracy
seeds: 5
set: {probe: logistic-unscaled}
vary: {label_fraction: [0.05, 0.1, 0.2, 0.5, 1]}
groups: {train: 0.1, validation: 0.05, test: 0.05}
prepare:
  sleep-edf: {trim_wake: .inf}
