title: Sleep-EDF Expanded, as the scripts of DeepSleepNet, AttnSleep and TS-TCC cut it
citation: Kemp et al. 2000, IEEE Transactions on Biomedical Engineering 47(9); Sleep-EDF Expanded 1.0.0, PhysioNet
licence: Open Data Commons Attribution 1.0
# The scripts save µV or V, depending on their version of MNE, and do not say which. So this gives no unit.
recordings: '(?P<study>SC4|ST7)(?P<person>\d\d)(?P<night>\d)[EFGJ]0(?:-PSG)?\.npz'
subject: '{study}{person}'
recording: '{study}{person}{night}'
