format_version: 2
name: study
about: ''
methods: [contrawr]
data: ../shards
prepare: {}
plan: grid
seeds: 1
seed: 0
metric: macro_f1
negligible: 0.01
set: {steps: 6, batch_size: 4, width: 0.25}
vary: {}
prune: true
reuse: true
precision: float32
workers: 1
ray_train: false
