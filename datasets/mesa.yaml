title: Multi-Ethnic Study of Atherosclerosis
citation: Chen et al. 2015, Sleep 38(6); Zhang et al. 2018, JAMIA 25(10)
licence: NSRR data access and use agreement
access: Apply at https://sleepdata.org/datasets/mesa, and fetch its polysomnography and datasets folders.
recordings: 'mesa-sleep-(?P<person>\d{4})\.edf'
hypnograms:
  - 'mesa-sleep-(?P<person>\d{4})-nsrr\.xml'
  - 'mesa-sleep-(?P<person>\d{4})-profusion\.xml'
subject: mesa-{person}
recording: mesa-sleep-{person}
# It also has EOG-L, EOG-R and EMG.
channels:
  Fz-Cz: [EEG1]
  Cz-Oz: [EEG2]
  C4-M1: [EEG3]
rate_hz: 256
people: {file: mesa-sleep-dataset-*.csv, id: mesaid, age: sleepage5c, sex: gender1, sex_codes: {0: F, 1: M}}
