#!/usr/bin/env bash
# From an environment with sleepsweep installed, on a shared file system; see docs/clusters.md:
#   STUDY_DATA=/shared/shards sbatch clusters/slurm.sbatch contrawr --trials 100
# With `check` as its first word, it checks and does not sweep. A job that is requeued resumes its study.
#SBATCH --job-name=sleepsweep
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --gpus-per-node=1
#SBATCH --time=24:00:00
#SBATCH --requeue
set -euo pipefail

export STUDY_WORKSPACE="${STUDY_WORKSPACE:-$SLURM_SUBMIT_DIR/runs}"
export STUDY_DATA="${STUDY_DATA:?set STUDY_DATA to prepared shards that every node can read}"
export STUDY_CACHE="${STUDY_CACHE:-$HOME/.cache/sleepsweep}"
# The cache of shards wants each node's own fast disk. Set STUDY_NODE_DISK if your site names that otherwise.
export STUDY_NODE_DISK="${STUDY_NODE_DISK:-${SLURM_TMPDIR:-}}"
export RAY_USAGE_STATS_ENABLED=0

# The nodes are shared with other users, so Ray asks for a token.
export RAY_AUTH_MODE=token
RAY_AUTH_TOKEN="$(python -c 'import secrets; print(secrets.token_hex(32))')"
export RAY_AUTH_TOKEN

# A home that holds a cluster config keeps Ray's head from asking cloud metadata addresses.
ray_home="$(python -c 'from study.cluster.session import private_home; print(private_home())')"

# Ray's usual ports and folder may be a neighbour's. So this takes free ones, and starts no dashboard.
head="$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)"
head_ip=127.0.0.1
if ((SLURM_JOB_NUM_NODES > 1)); then
    # A node's own name often leads to loopback.
    head_ip="$({ getent ahostsv4 "$head" || true; hostname -I; } | awk '$1 !~ /^127\./ && !found++ {print $1}')"
else
    export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0
fi
read -r port client_port <<<"$(python -c '
import socket
print(*[server.getsockname()[1] for server in [socket.create_server(("", 0)) for _ in range(2)]])')"
export RAY_ADDRESS="$head_ip:$port"

# Ray sizes itself by the whole node, unless it is told what the job has.
memory_mb="${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-2000} * SLURM_CPUS_PER_TASK))}"
start=(--cpus-per-task="$SLURM_CPUS_PER_TASK" env HOME="$ray_home" ray start --block
    --num-cpus "$SLURM_CPUS_PER_TASK" --num-gpus "${SLURM_GPUS_ON_NODE:-0}"
    --min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port 0)
if ((memory_mb > 0)); then
    start+=(--object-store-memory $((memory_mb * 2 ** 20 / 4)) --memory $((memory_mb * 2 ** 20 * 3 / 4)))
fi

srun --nodes=1 --ntasks=1 --nodelist="$head" "${start[@]}" --head --node-ip-address "$head_ip" --port "$port" \
    --include-dashboard false --ray-client-server-port "$client_port" --temp-dir "/tmp/ray-$UID-$SLURM_JOB_ID" &
if ((SLURM_JOB_NUM_NODES > 1)); then
    others=$((SLURM_JOB_NUM_NODES - 1))
    srun --nodes="$others" --ntasks="$others" --exclude="$head" "${start[@]}" --address "$RAY_ADDRESS" &
fi

timeout 600 python - <<'PYTHON' &
import os, time, ray
while not ray.is_initialized() or sum(node["Alive"] for node in ray.nodes()) < int(os.environ["SLURM_JOB_NUM_NODES"]):
    time.sleep(5)
    try:
        ray.init(ignore_reinit_error=True)
    except ConnectionError:
        pass
PYTHON
# Whichever ends first: that wait, or a node's Ray.
wait -n || { echo "error: the job's nodes did not all join Ray; see above." >&2; exit 2; }

if [[ "${1:-}" == check ]]; then
    python -m study "$@"
else
    python -m study.sweep "${@:-contrawr}"
fi
