title: ISRUC-Sleep
citation: Khalighi et al. 2016, Computer Methods and Programs in Biomedicine 124
licence: open for research; see https://sleeptight.isr.uc.pt/
# Numbering restarts in each subgroup, and only subgroup II has two nights a person. Scorer 1 is used.
recordings:
  - 'subgroup[ _-]?(?P<group>II|2)/(?P<person>\d+)/(?P<night>\d+)/\d+\.rec'
  - '(?:subgroup[ _-]?(?P<group>I+|\d)/)?(?P<person>\d+)/(?P=person)\.rec'
  - 'subgroup(?P<group>I+)-Extractedchannels/subject(?P<person>\d+)\.mat'
hypnograms:
  - 'subgroup[ _-]?(?P<group>II|2)/(?P<person>\d+)/(?P<night>\d+)/\d+_1\.txt'
  - '(?:subgroup[ _-]?(?P<group>I+|\d)/)?(?P<person>\d+)/(?P=person)_1\.txt'
subject: isruc{group}-{person}
recording: isruc{group}-{person}n{night}
channels: [F3-A2, F4-A1, C3-A2, C4-A1, O1-A2, O2-A1]
rate_hz: 200
scored_every_s: 30
stage_codes: {0: W, 1: N1, 2: N2, 3: N3, 5: REM}
download:
  url: http://dataset.isr.uc.pt/ISRUC_Sleep/
  archives:
    - {path: 'subgroupI/{n}.rar', count: 100}
    - {path: 'subgroupII/{n}.rar', count: 8}
    - {path: 'subgroupIII/{n}.rar', count: 10}
