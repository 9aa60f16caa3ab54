# The paper's data is --data sleep-edf --subjects 10, or --data isruc-3 --set batch_size=32.
about: SleepDPC's label study, leaving one person out at a time. The paper reports 10 %; the other amounts are ours.
methods: [sleepdpc]
plan: labels
metric: accuracy
set: {label_unit: epoch}
vary: {label_fraction: [0.01, 0.05, 0.1, 0.5, 1]}
folds: loso
