about: Moutakanni and Bonnet's study of the number of people pretrained on, with equal steps at each size.
methods: [relative-positioning]
plan: scale
metric: balanced_accuracy
set: {probe: mlp}
groups: {validation: 0.1, test: 0.1}
figures: [scratch]
