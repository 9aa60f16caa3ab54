about: ContraWR's Figure 5, one hyperparameter at a time. The levels are ours, around the paper's defaults.
methods: [contrawr]
plan: sensitivity
metric: accuracy
seeds: 5
set: {probe: logistic-unscaled}
vary:
  batch_size: [64, 128, 256, 512]
  sigma: [0.5, 1, 2, 5, 10]
  temperature: [0.1, 0.5, 2, 5, 10]
  margin: [0.01, 0.05, 0.1, 0.2, 0.39]
groups: {train: 0.05, validation: 0.05, test: 0.05}
# 90 % of the people to pretrain on, with all wake kept. For SHHS add --set augmentation_strength=shhs
# and --groups train=0.01,validation=0.01,test=0.01.
prepare:
  sleep-edf: {trim_wake: .inf}
