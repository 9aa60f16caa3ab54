# The paper's data is --data sleep-edf --subjects 10, or --data isruc-3 --set batch_size=32.
about: SleepDPC's Figure 2, against the autoencoder, PCA and random weights. The amounts other than 10 % are ours.
methods: [sleepdpc, autoencoder, pca]
plan: labels
metric: accuracy
set: {label_unit: epoch, probe: mlp, sleepdpc.probe: rectified}
vary: {label_fraction: [0.01, 0.05, 0.1, 0.5, 1]}
folds: loso
