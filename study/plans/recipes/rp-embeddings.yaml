about: >-
  Moutakanni and Bonnet's pictures: the embedding and the PSD by stage, person and age, the spread within each person's
  two nights, and the embedding as it forms.
methods: [relative-positioning, psd]
plan: grid
metric: balanced_accuracy
set: {probe: mlp}
figures: [maps, spread, forming]
groups: {validation: 0.1, test: 0.1}
