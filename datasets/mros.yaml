title: MrOS Sleep Study
citation: Blackwell et al. 2011, Journal of the American Geriatrics Society 59(12); Zhang et al. 2018, JAMIA 25(10)
licence: NSRR data access and use agreement
access: Apply at https://sleepdata.org/datasets/mros, and fetch its polysomnography and datasets folders.
recordings: 'mros-visit(?P<visit>[12])-(?P<person>[a-z]{2}\d{4})\.edf'
hypnograms:
  - 'mros-visit(?P<visit>[12])-(?P<person>[a-z]{2}\d{4})-nsrr\.xml'
  - 'mros-visit(?P<visit>[12])-(?P<person>[a-z]{2}\d{4})-profusion\.xml'
recording: mros-visit{visit}-{person}
# The files hold single electrodes, from which these are derived. So are LOC-M2, ROC-M1 and LChin-RChin.
channels: [C3-M2, C4-M1]
rate_hz: 256
# The age is that at the first visit. All were men.
people: {file: mros-visit1-dataset-*.csv, id: nsrrid, age: vsage1, sex: gender, sex_codes: {2: M}}
