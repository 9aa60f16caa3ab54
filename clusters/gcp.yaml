# Replace every CHANGE-ME, then follow docs/clusters.md, which also says what has and has not been run.
cluster_name: sleepsweep
max_workers: 8
auth_mode: token
upscaling_speed: 8
idle_timeout_minutes: 5

provider:
  type: gcp
  region: us-central1
  availability_zone: us-central1-a
  project_id: CHANGE-ME
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # it steers and holds the cached shards; it does not train
    max_workers: 0
    node_config:
      machineType: n2-highmem-8
      disks:
        - &boot
          boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 200
            sourceImage: CHANGE-ME  # Ubuntu with NVIDIA's driver 580 or later
  gpu:
    resources: {CPU: 4, GPU: 1}
    min_workers: 0
    max_workers: 8
    node_config:
      machineType: g2-standard-4
      disks:
        - *boot
        - type: SCRATCH  # a local SSD of 375 GB, for the cache of shards
          autoDelete: true
          interface: NVME
          initializeParams: {diskType: zones/us-central1-a/diskTypes/local-ssd}
      scheduling: {provisioningModel: SPOT, onHostMaintenance: TERMINATE, instanceTerminationAction: DELETE}
      serviceAccounts:
        - email: ray-autoscaler-sa-v1@CHANGE-ME.iam.gserviceaccount.com  # Ray makes it, as storage.objectAdmin
          scopes: [https://www.googleapis.com/auth/cloud-platform]

file_mounts:
  ~/sleepsweep-source: .
# Anchored to the top: a bare `shards` would drop study/shards too. Recordings stay at home.
rsync_exclude: [/.git, /.venv, /runs, /shards, /recordings, "*.[bBeE][dD][fF]", "*.rec", __pycache__, .*_cache]

setup_commands:
  # Into a folder of its own, as Debian and Ubuntu refuse `pip install --user`.
  - python3 -m pip install --upgrade --target ~/.sleepsweep-uv uv
  - test -x ~/venv/bin/pip || ~/.sleepsweep-uv/bin/uv venv --clear --python 3.11 --seed ~/venv
  - ~/venv/bin/pip install -c ~/sleepsweep-source/constraints.txt ~/sleepsweep-source google-api-python-client cryptography
  - grep -qF 'PATH=~/venv/bin' ~/.bashrc || echo 'export PATH=~/venv/bin:$PATH' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

# Only the driver, on the head, talks to MLflow. So it listens on loopback, as the dashboard does.
# `ray up` would choose autoscaler v2; the first is the one that this has been tested with.
head_start_ray_commands:
  - ray stop
  - >-
    curl -sf http://127.0.0.1:5000/health ||
    (MLFLOW_DISABLE_TELEMETRY=true MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false MLFLOW_MODEL_CATALOG_URI=
    setsid -f mlflow server --host 127.0.0.1 --port 5000 --workers 1
    --backend-store-uri sqlite:///$HOME/mlflow.db --artifacts-destination $HOME/mlflow-artifacts > ~/mlflow.log 2>&1)
  - curl -sf --retry 90 --retry-delay 2 --retry-connrefused http://127.0.0.1:5000/health
  - >-
    ulimit -n 65536;
    STUDY_WORKSPACE=gs://CHANGE-ME/runs STUDY_DATA=gs://CHANGE-ME/shards
    MLFLOW_TRACKING_URI=http://127.0.0.1:5000 RAY_enable_autoscaler_v2=0
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536;
    STUDY_NODE_DISK=$(bash ~/sleepsweep-source/clusters/local-ssd.sh)
    ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
