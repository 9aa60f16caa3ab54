# `set` is where a paper's setting departs from our defaults. Rows of different papers cannot be compared.
- paper: Yang et al. 2023 (ContraWR)
  protocol: >-
    two channels (six for MGH); all wake kept, so that always answering W scores 68.8 % on Sleep-EDF; 90 % of the
    recordings to pretrain on and 5 % labelled (SHHS 98 % and 1 %). Their code splits Sleep-EDF by night, not by
    person.
  metrics: [accuracy]
  set: {probe: logistic-unscaled}
  rows:
    - {method: contrawr, sleep-edf: [0.8690], shhs: [0.7797], mgh: [0.7203]}
    - {method: contrawr-plain, sleep-edf: [0.8594], shhs: [0.7752], mgh: [0.7197]}
    - {method: avg-knn, sleep-edf: [0.8635], shhs: [0.7763], mgh: [0.7195]}
    - {method: moco, sleep-edf: [0.8558], shhs: [0.7710], mgh: [0.6214]}
    - {method: simclr, sleep-edf: [0.8379], shhs: [0.7661], mgh: [0.6732]}
    - {method: byol, sleep-edf: [0.8561], shhs: [0.7664], mgh: [0.7075]}
    - {method: simsiam, sleep-edf: [0.8478], shhs: [0.7425], mgh: [0.6208]}
    - {method: supervised, set: {probe: head}, sleep-edf: [0.8498], shhs: [0.7561], mgh: [0.6973]}
    - {method: random, sleep-edf: [0.7783], shhs: [0.6003], mgh: [0.5564]}
    - {method: contrawr, control: random, sleep-edf: [0.7783], shhs: [0.6003], mgh: [0.5564]}
    - {method: avg-knn, set: {top_k: 1}, sleep-edf: [0.8039], shhs: [0.6970], mgh: [0.6073]}
    - {method: avg-knn, set: {top_k: 5}, sleep-edf: [0.8324], shhs: [0.7518], mgh: [0.6914]}
- paper: Kumar, Reddy et al. 2022 (mulEEG)
  protocol: >-
    one channel; 30 minutes of wake kept around sleep; 58 people to pretrain on and five folds of 20 (SHHS 264 and
    62). Their code chooses the checkpoint and the probe's pass on the held-out fold.
  metrics: [accuracy, kappa, macro_f1]
  set: {probe: logistic}
  rows:
    - method: muleeg
      sleep-edf: [0.7806, 0.6850, 0.6782]
      shhs: [0.8121, 0.7366, 0.6658]
      shhs to sleep-edf: [0.7854, 0.6914, 0.6810]
    - method: muleeg
      set: {lambda_diverse: 0}
      sleep-edf: [0.7784, 0.6806, 0.6704]
      shhs: [0.8013, 0.7223, 0.6557]
      shhs to sleep-edf: [0.7818, 0.6869, 0.6788]
    - method: muleeg
      set: {lambda_fusion: 0}
      sleep-edf: [0.7613, 0.6547, 0.6587]
    - method: single-view
      sleep-edf: [0.7758, 0.6773, 0.6674]
      shhs: [0.7956, 0.7145, 0.6471]
      shhs to sleep-edf: [0.7673, 0.6669, 0.6642]
    - method: simple-fusion
      sleep-edf: [0.7701, 0.6683, 0.6571]
      shhs: [0.7939, 0.7122, 0.6456]
      shhs to sleep-edf: [0.7675, 0.6658, 0.6578]
    - method: cmc
      sleep-edf: [0.7421, 0.6300, 0.6281]
      shhs: [0.8029, 0.7215, 0.6593]
      shhs to sleep-edf: [0.7584, 0.6520, 0.6440]
    - method: supervised-pretext
      sleep-edf: [0.7908, 0.7014, 0.6978]
      shhs: [0.8262, 0.7569, 0.7141]
      shhs to sleep-edf: [0.7788, 0.6838, 0.6784]
    - method: muleeg
      control: random
      sleep-edf: [0.4052, 0.1189, 0.1704]
      shhs: [0.4475, 0.0894, 0.1939]
      shhs to sleep-edf: [0.3868, 0.1032, 0.1654]
    - method: supervised-pretext
      set: {probe: finetune}
      shhs to sleep-edf: [0.8018, 0.7162, 0.7078]
    - method: muleeg
      set: {probe: finetune}
      shhs to sleep-edf: [0.8046, 0.7213, 0.7188]
    - method: muleeg
      set: {probe: finetune, lambda_diverse: 0}
      shhs to sleep-edf: [0.8020, 0.7175, 0.7168]
    - method: single-view
      set: {probe: finetune}
      shhs to sleep-edf: [0.8001, 0.7142, 0.7155]
    - method: simple-fusion
      set: {probe: finetune}
      shhs to sleep-edf: [0.8045, 0.7212, 0.7164]
    - method: cmc
      set: {probe: finetune}
      shhs to sleep-edf: [0.8037, 0.7203, 0.7177]
- paper: Xiao et al. 2021 (SleepDPC)
  protocol: >-
    20 Sleep-EDF nights or ten of ISRUC; 10 % of the labels; one recording left out at a time. In their code the 20
    nights are of ten people, so a test person's other night is trained on. The paper
    defines neither its SVM's features nor its DeepSleepNet, so ours are not the same.
  metrics: [accuracy, macro_f1]
  set: {label_unit: epoch}
  rows:
    - {method: sleepdpc, set: {label_fraction: 0.1, probe: rectified}, sleep-edf: [0.701, 0.640], isruc-3: [0.536, 0.489]}
    - {method: hand-features, set: {probe: svm, probe_scaling: none}, sleep-edf: [0.767, 0.618], isruc-3: [0.744, 0.705]}
    - {method: deepsleepnet, sleep-edf: [0.816, 0.772], isruc-3: [0.632, 0.603]}
