# The paper's data is --data sleep-edf --subjects 10, or --data isruc-3 --set batch_size=32.
about: SleepDPC's Table 3, with a tenth of the labels against supervised systems with all of them.
methods: [sleepdpc, hand-features, deepsleepnet]
plan: grid
metric: accuracy
set:
  label_unit: epoch
  sleepdpc.label_fraction: 0.1
  sleepdpc.probe: rectified
  hand-features.probe: svm
  hand-features.probe_scaling: none
folds: loso
