# For the transfer panel add --pretext-data shhs.
about: mulEEG's Figure 2, fine-tuning on 1 to 100 % of the labelled epochs against the same encoder from scratch.
methods: [muleeg]
plan: labels
set: {probe: finetune, label_unit: epoch, supervised.lr: 0.0003}
vary: {label_fraction: [0.01, 0.05, 0.1, 0.25, 0.5, 1]}
groups: {train: 0.13, validation: 0.064, test: 0.064}
folds: 5
prepare:
  sleep-edf: {channels: [Fpz-Cz]}
  shhs: {channels: [C4-A1], rate: 100, trim_wake: 30}
