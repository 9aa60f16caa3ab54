title: Sleep Heart Health Study, as AttnSleep's script cuts it
citation: Quan et al. 1997, Sleep 20(12); Zhang et al. 2018, JAMIA 25(10)
licence: NSRR data access and use agreement
recordings: 'shhs(?P<visit>[12])-(?P<person>\d{6})\.npz'
recording: shhs{visit}-{person}
