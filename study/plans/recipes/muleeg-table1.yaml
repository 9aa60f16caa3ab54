about: mulEEG's Table 1, within one cohort. Of Sleep-EDF's 78 people, 58 are pretrained on and 20 cut into five folds.
methods: [muleeg, single-view, simple-fusion, cmc, supervised-pretext, supervised]
plan: grid
set: {supervised.encoder: muleeg-time, supervised.lr: 0.0003}
vary: {lambda_diverse: [0, 1], lambda_fusion: [0, 1]}
groups: {train: 0.13, validation: 0.064, test: 0.064}
folds: 5
prepare:
  sleep-edf: {channels: [Fpz-Cz]}
  shhs: {channels: [C4-A1], rate: 100, trim_wake: 30}
