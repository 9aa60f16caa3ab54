# Accuracy in percent, by card and method. Rows of different papers cannot be compared with each other.
- paper: Yang et al. 2023 (ContraWR)
  protocol: >-
    two channels (six for MGH); all wake kept, so that always answering W scores 68.8 % on Sleep-EDF; 90 % of the
    recordings to pretrain on and 5 % labelled (SHHS 98 % and 1 %). Their code splits Sleep-EDF by night, not by person.
  accuracy:
    sleep-edf: {contrawr: 86.90, contrawr-plain: 85.94, avg-knn: 86.35, moco: 85.58, simclr: 83.79, byol: 85.61, simsiam: 84.78, supervised: 84.98, random: 77.83}
    shhs: {contrawr: 77.97, contrawr-plain: 77.52, avg-knn: 77.63, moco: 77.10, simclr: 76.61, byol: 76.64, simsiam: 74.25, supervised: 75.61, random: 60.03}
    mgh: {contrawr: 72.03, contrawr-plain: 71.97, avg-knn: 71.95, moco: 62.14, simclr: 67.32, byol: 70.75, simsiam: 62.08, supervised: 69.73, random: 55.64}
- paper: Kumar, Reddy et al. 2022 (mulEEG)
  protocol: >-
    one channel; 30 minutes of wake kept around sleep; 58 people to pretrain on and five folds of 20 (SHHS 264 and 62).
    Their code chooses the checkpoint and the probe's pass on the held-out fold.
  accuracy:
    sleep-edf: {muleeg: 78.06, single-view: 77.58, simple-fusion: 77.01, cmc: 74.21}
    shhs: {muleeg: 81.21, single-view: 79.56, simple-fusion: 79.39, cmc: 80.29}
- paper: Xiao et al. 2021 (SleepDPC)
  protocol: >-
    20 Sleep-EDF nights or ten of ISRUC; 10 % of the labels; one recording left out at a time. In their code the
    20 nights are of ten people, so a test person's other night is trained on.
  accuracy:
    sleep-edf: {sleepdpc: 70.1}
    isruc-3: {sleepdpc: 53.6}
