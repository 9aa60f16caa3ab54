about: mulEEG's Figure 3, a t-SNE of the time encoder's output by stage.
methods: [muleeg]
plan: grid
figures: [stage-map]
groups: {validation: 0.128, test: 0.128}
prepare:
  sleep-edf: {channels: [Fpz-Cz]}
  shhs: {channels: [C4-A1], rate: 100, trim_wake: 30}
