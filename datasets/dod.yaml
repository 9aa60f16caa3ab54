title: Dreem Open Datasets
citation: Guillot et al. 2020, IEEE Transactions on Neural Systems and Rehabilitation Engineering 28(9)
access: Fetch DOD-H or DOD-O as the authors' repository dreem-learning-open describes, and give --card dod.
# Each file of these two sets is another person. Dreem names other recordings alike, where that need not be so.
recordings: '(?P<person>[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})\.h5'
channels: [C3-M2]
recognise: false
