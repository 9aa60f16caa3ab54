title: Childhood Adenotonsillectomy Trial
citation: Marcus et al. 2013, New England Journal of Medicine 368(25); Zhang et al. 2018, JAMIA 25(10)
licence: NSRR data access and use agreement
access: Apply at https://sleepdata.org/datasets/chat, and fetch its polysomnography and datasets folders.
recordings: 'chat-(?P<visit>baseline|followup)(?:-nonrandomized)?-(?P<person>\d{6})\.edf'
hypnograms:
  - 'chat-(?P<visit>baseline|followup)(?:-nonrandomized)?-(?P<person>\d{6})-nsrr\.xml'
  - 'chat-(?P<visit>baseline|followup)(?:-nonrandomized)?-(?P<person>\d{6})-profusion\.xml'
recording: chat-{visit}-{person}
# The files hold single electrodes, from which these are derived. So are E1-M2, E2-M1 and Lchin-Cchin.
channels: [F3-M2, F4-M1, C3-M2, C4-M1, O1-M2, O2-M1]
rate_hz: 200
# The age is that at baseline. Children who were not randomised are in another sheet, and get none.
people: {file: chat-baseline-dataset-*.csv, id: nsrrid, age: ageyear_at_meas, sex: male, sex_codes: {0: F, 1: M}}
