about: mulEEG's study of the loss weights and temperatures. The levels are ours, around the paper's defaults.
methods: [muleeg]
plan: sensitivity
vary:
  lambda_contrastive: [0.1, 0.5, 1, 2, 10]
  lambda_diverse: [0.1, 0.5, 1, 2, 10]
  temperature: [0.1, 0.5, 1, 5, 10]
  diverse_temperature: [0.1, 1, 5, 10, 20]
groups: {train: 0.13, validation: 0.064, test: 0.064}
prepare:
  sleep-edf: {channels: [Fpz-Cz]}
  shhs: {channels: [C4-A1], rate: 100, trim_wake: 30}
