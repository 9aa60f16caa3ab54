# For KubeRay 1.5.1 or later. Replace every CHANGE-ME; the images are built from clusters/Dockerfile. Then follow
# docs/clusters.md, which also says what has and has not been run. Both services are ClusterIP.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: sleepsweep}
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 500Gi}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: sleepsweep-mlflow}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 20Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: sleepsweep-mlflow}
spec:
  strategy: {type: Recreate}
  selector: {matchLabels: {app: sleepsweep-mlflow}}
  template:
    metadata: {labels: {app: sleepsweep-mlflow}}
    spec:
      containers:
        - name: mlflow
          image: CHANGE-ME
          command:
            - mlflow
            - server
            - --host=0.0.0.0
            - --workers=1
            - --allowed-hosts=sleepsweep-mlflow:5000,localhost:*,127.0.0.1:*
            - --backend-store-uri=sqlite:////mlflow/mlflow.db
            - --artifacts-destination=/mlflow/artifacts
          env:
            - {name: MLFLOW_DISABLE_TELEMETRY, value: "true"}
            - {name: MLFLOW_SERVER_ENABLE_JOB_EXECUTION, value: "false"}
            - {name: MLFLOW_MODEL_CATALOG_URI, value: ""}
          readinessProbe: {tcpSocket: {port: 5000}}
          volumeMounts: [{name: mlflow, mountPath: /mlflow}]
      volumes: [{name: mlflow, persistentVolumeClaim: {claimName: sleepsweep-mlflow}}]
---
apiVersion: v1
kind: Service
metadata: {name: sleepsweep-mlflow}
spec:
  type: ClusterIP
  selector: {app: sleepsweep-mlflow}
  ports: [{port: 5000}]
---
apiVersion: ray.io/v1
kind: RayJob
metadata: {name: sleepsweep}
spec:
  entrypoint: python -m study.sweep contrawr
  backoffLimit: 3  # a job that is run again resumes its study
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}  # Ray starts no head without a token
    enableInTreeAutoscaling: true
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {num-cpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          containers:
            - name: head
              image: CHANGE-ME
              env:
                - {name: STUDY_WORKSPACE, value: /shared/runs}
                - {name: STUDY_DATA, value: /shared/shards}
                - {name: MLFLOW_TRACKING_URI, value: "http://sleepsweep-mlflow:5000"}
                - {name: STUDY_WORKER_NODES, value: "8:4:1"}  # maxReplicas:CPUs:GPUs, as below
              resources: {limits: {cpu: "4", memory: 32Gi}}
              volumeMounts: [{name: shared, mountPath: /shared}]
          volumes: [{name: shared, persistentVolumeClaim: {claimName: sleepsweep}}]
    workerGroupSpecs:
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            tolerations: [{key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}]
            containers:
              - name: worker
                image: CHANGE-ME
                resources: {limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: 1}}
                env: [{name: STUDY_NODE_DISK, value: /cache}]
                volumeMounts: [{name: shared, mountPath: /shared}, {name: cache, mountPath: /cache}]
            volumes:
              - {name: shared, persistentVolumeClaim: {claimName: sleepsweep}}
              - name: cache  # of shards. Its class must be fast: local SSD, or a disk with provisioned throughput
                ephemeral:
                  volumeClaimTemplate:
                    spec:
                      storageClassName: CHANGE-ME-FAST-CLASS
                      accessModes: [ReadWriteOnce]
                      resources: {requests: {storage: 250Gi}}
