# Replace every CHANGE-ME, then follow docs/clusters.md, which also says what has and has not been run.
# Ray's own ports listen on every interface, so keep these hosts behind a firewall.
cluster_name: sleepsweep
auth_mode: token

provider:
  type: local
  head_ip: CHANGE-ME-HEAD
  worker_ips: [CHANGE-ME-1, CHANGE-ME-2]
auth:
  ssh_user: CHANGE-ME
  ssh_private_key: ~/.ssh/CHANGE-ME  # copied to the head, which logs in to the workers; so make one for this alone

file_mounts:
  ~/sleepsweep-source: .
# Anchored to the top: a bare `shards` would drop study/shards too. Recordings stay at home.
rsync_exclude: [/.git, /.venv, /runs, /shards, /recordings, "*.[bBeE][dD][fF]", "*.rec", __pycache__, .*_cache]

setup_commands:
  # Into a folder of its own, as Debian and Ubuntu refuse `pip install --user`.
  - python3 -m pip install --upgrade --target ~/.sleepsweep-uv uv
  - test -x ~/venv/bin/pip || ~/.sleepsweep-uv/bin/uv venv --clear --python 3.11 --seed ~/venv
  - ~/venv/bin/pip install -c ~/sleepsweep-source/constraints.txt ~/sleepsweep-source
  - grep -qF 'PATH=~/venv/bin' ~/.bashrc || echo 'export PATH=~/venv/bin:$PATH' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

# Only the driver, on the head, talks to MLflow. So it listens on loopback, as the dashboard does.
# `ray up` would choose autoscaler v2, which takes the head for a worker and leaves a host unused.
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
    STUDY_WORKSPACE=/CHANGE-ME/shared/runs STUDY_DATA=/CHANGE-ME/shared/shards
    MLFLOW_TRACKING_URI=http://127.0.0.1:5000 RAY_enable_autoscaler_v2=0
    ray start --head --node-ip-address=CHANGE-ME-HEAD --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
