# The paper's transfer is --pretext-data shhs --data sleep-edf. Without --pretext-data nothing is transferred.
about: mulEEG's Table 2, probed frozen and fine-tuned. Of Sleep-EDF's 78 people, 20 are tested.
methods: [muleeg, single-view, simple-fusion, cmc, supervised-pretext]
plan: grid
vary: {lambda_diverse: [0, 1], probe: [logistic, finetune]}
groups: {validation: 0.1, test: 0.256}
prepare:
  sleep-edf: {channels: [Fpz-Cz]}
  shhs: {channels: [C4-A1], rate: 100, trim_wake: 30}
