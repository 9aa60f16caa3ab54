about: >-
  mulEEG's Figure 4, one at a time. The diverse loss's temperature runs over the paper's 0.1 to 10; the levels between,
  and those of the weights, are ours.
methods: [muleeg]
plan: sensitivity
vary:
  diverse_temperature: [0.1, 0.5, 1, 5, 10]
  lambda_contrastive: [0.1, 0.5, 1, 2, 10]
  lambda_diverse: [0.1, 0.5, 1, 2, 10]
groups: {train: 0.13, validation: 0.064, test: 0.064}
prepare:
  sleep-edf: {channels: [Fpz-Cz]}
  shhs: {channels: [C4-A1], rate: 100, trim_wake: 30}
