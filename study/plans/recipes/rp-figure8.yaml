about: Moutakanni and Bonnet's Figure 8, a frozen encoder against the same from scratch, by number of labelled people.
methods: [relative-positioning]
plan: labels
metric: balanced_accuracy
set: {probe: mlp, supervised.batch_size: 64, supervised.lr: 0.0005}
groups: {validation: 0.1, test: 0.1}
