title: Haaglanden Medisch Centrum sleep staging database
citation: Alvarez-Estevez and Rijsman 2021, PLoS ONE 16(8); HMC sleep staging database 1.1, PhysioNet
licence: Creative Commons Attribution 4.0
recordings: 'SN(?P<person>\d{3})\.edf'
hypnograms:
  - 'SN(?P<person>\d{3})[_.]sleepscoring\.edf'
  - 'SN(?P<person>\d{3})[_.]sleepscoring\.txt'
subject: SN{person}
recording: SN{person}
# It also has the eyes as E1-M2 and E2-M2, and `EMG chin`.
channels: [C3-M2, C4-M1, F4-M1, O2-M1]
rate_hz: 256
# A laboratory may name its own nights so too, so give --card hmc.
recognise: false
download:
  url: https://physionet.org/files/hmc-sleep-staging/1.1/
  checksums: SHA256SUMS.txt
