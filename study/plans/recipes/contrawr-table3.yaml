about: ContraWR's Table 3, its three variants against the other self-supervised methods.
methods: [contrawr, contrawr-plain, avg-knn, moco, simclr, byol, simsiam, supervised]
plan: grid
metric: accuracy
seeds: 5
set: {probe: logistic-unscaled, supervised.probe: head}
vary: {top_k: [1, 5, 50]}
groups: {train: 0.05, validation: 0.05, test: 0.05}
# 90 % of the people to pretrain on, with all wake kept. For SHHS add --set augmentation_strength=shhs
# and --groups train=0.01,validation=0.01,test=0.01.
prepare:
  sleep-edf: {trim_wake: .inf}
