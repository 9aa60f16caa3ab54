#!/usr/bin/env bash
# A Ray head on this machine alone, for `ray job submit`. It runs until Ctrl-C. Flags go to `ray start`.
set -euo pipefail

export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0
ray get-auth-token --generate >/dev/null
export RAY_AUTH_TOKEN_PATH="${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}"
export STUDY_WORKSPACE="${STUDY_WORKSPACE:-$PWD/runs}" STUDY_CACHE="${STUDY_CACHE:-$HOME/.cache/sleepsweep}"

# A home that holds a cluster config keeps Ray's head from asking cloud metadata addresses.
HOME="$(python -c 'from study.cluster.session import private_home; print(private_home())')"
exec ray start --block --head --node-ip-address 127.0.0.1 --dashboard-host 127.0.0.1 "$@"
