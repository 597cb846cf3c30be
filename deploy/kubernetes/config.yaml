# Set STORE here, and the image in the two StatefulSets. docs/deploy.md shows how to create the secrets.
apiVersion: v1
kind: ConfigMap
metadata: {name: terrace, namespace: terrace}
data:
  STORE: s3://bucket/terrace
  MASTERS: "terrace-master-0.terrace-master.terrace.svc:7400,terrace-master-1.terrace-master.terrace.svc:7400,terrace-master-2.terrace-master.terrace.svc:7400"
