# From the checkout's top: docker build -f clusters/Dockerfile -t YOUR-REGISTRY/sleepsweep .
FROM python:3.11-slim
# KubeRay's probes call wget, and `ray job submit` wants ps.
RUN apt-get update && apt-get install -y --no-install-recommends wget procps && rm -rf /var/lib/apt/lists/*
# Where GKE mounts NVIDIA's driver.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64
COPY pyproject.toml constraints.txt README.md /source/
COPY methods /source/methods
COPY reports /source/reports
COPY sleepsweep /source/sleepsweep
COPY study /source/study
COPY datasets /source/datasets
RUN pip install --no-cache-dir -c /source/constraints.txt /source
