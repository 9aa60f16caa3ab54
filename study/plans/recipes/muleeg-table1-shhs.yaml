# Put Eldele et al.'s list among the recordings: prepare_datasets/selected_shhs1_files.txt in their AttnSleep repository.
about: >-
  mulEEG's Table 1 on SHHS: 81 % of the people are pretrained on and the rest cut into five folds. The people are
  Eldele et al.'s 329; the paper reports 326 of them, and does not say which.
methods: [muleeg, single-view, simple-fusion, cmc, supervised-pretext]
plan: grid
vary: {lambda_diverse: [0, 1]}
groups: {train: 0.094, validation: 0.047, test: 0.047}
folds: 5
prepare:
  shhs: {channels: [C4-A1], rate: 100, trim_wake: 30, only: selected_shhs1_files.txt}
