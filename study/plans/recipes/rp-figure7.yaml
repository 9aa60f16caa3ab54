about: >-
  Moutakanni and Bonnet's Figure 7, ten neighbours on 0.5 to 30 % of the epochs. Unlike the paper's, the neighbours
  that tell a stage are other people's.
methods: [relative-positioning, psd, band-power]
plan: labels
metric: balanced_accuracy
set: {probe: knn, label_unit: epoch}
vary: {label_fraction: [0.005, 0.01, 0.05, 0.1, 0.3]}
groups: {validation: 0.1, test: 0.1}
