title: St. Vincent's University Hospital / University College Dublin Sleep Apnea Database
citation: St. Vincent's University Hospital / University College Dublin Sleep Apnea Database 1.0.0, PhysioNet
licence: Open Data Commons Attribution 1.0
recordings: '(?P<person>ucddb\d{3})\.rec'
hypnograms: '(?P<person>ucddb\d{3})_stage\.txt'
channels: [C3-A2, C4-A1]
rate_hz: 128
scored_every_s: 30
stage_codes: {0: W, 1: REM, 2: N1, 3: N2, 4: N3, 5: N3, 6: '?', 7: '?', 8: '?'}
people: {file: SubjectDetails.xls, id: Study Number, age: Age, sex: Gender}
download:
  url: https://physionet.org/files/ucddb/1.0.0/
  checksums: SHA256SUMS.txt
  files: 'SubjectDetails\.xls'
