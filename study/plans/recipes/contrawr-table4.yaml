about: ContraWR's Table 4, each subset of the augmentations.
methods: [contrawr]
plan: ablation
metric: accuracy
seeds: 5
set: {probe: logistic-unscaled}
groups: {train: 0.05, validation: 0.05, test: 0.05}
# 90 % of the people to pretrain on, with all wake kept. For SHHS add --set augmentation_strength=shhs
# and --groups train=0.01,validation=0.01,test=0.01.
prepare:
  sleep-edf: {trim_wake: .inf}
