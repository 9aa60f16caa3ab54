title: Cleveland Family Study
citation: Redline et al. 1995, American Journal of Respiratory and Critical Care Medicine 151(3); Zhang et al. 2018, JAMIA 25(10)
licence: NSRR data access and use agreement
access: Apply at https://sleepdata.org/datasets/cfs, and fetch its polysomnography and datasets folders.
recordings: 'cfs-visit5-(?P<person>\d{6})\.edf'
hypnograms:
  - 'cfs-visit5-(?P<person>\d{6})-nsrr\.xml'
  - 'cfs-visit5-(?P<person>\d{6})-profusion\.xml'
recording: cfs-visit5-{person}
# The files hold single electrodes, from which these are derived. So are LOC-M2, ROC-M1 and EMG1-EMG2.
channels: [C3-M2, C4-M1]
rate_hz: 128
# Its people are relatives. A split is by person, so to keep families apart give --split.
people: {file: cfs-visit5-dataset-*.csv, id: nsrrid, age: age, sex: sex, sex_codes: {0: F, 1: M}}
