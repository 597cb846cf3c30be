apiVersion: v1
kind: Service
metadata: {name: terrace-regionserver, namespace: terrace}
spec:
  clusterIP: None
  # Servers must resolve each other's names in order to become ready.
  publishNotReadyAddresses: true
  selector: {app: terrace-regionserver}
  ports: [{name: grpc, port: 7400}, {name: https, port: 7401}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: terrace-regionserver, namespace: terrace}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: terrace-regionserver}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: terrace-regionserver, namespace: terrace}
spec:
  serviceName: terrace-regionserver
  replicas: 3
  podManagementPolicy: Parallel
  # Time for a restarted server to catch up before the next one stops.
  minReadySeconds: 30
  selector: {matchLabels: {app: terrace-regionserver}}
  template:
    metadata: {labels: {app: terrace-regionserver}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector: {matchLabels: {app: terrace-regionserver}}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          labelSelector: {matchLabels: {app: terrace-regionserver}}
      containers:
        - name: terrace
          image: terrace:0.1.0
          args:
            - regionserver
            - --data-dir=/var/lib/terrace
            - --store=$(STORE)
            - --listen=0.0.0.0:7400
            - --http-listen=0.0.0.0:7401
            - --advertise=$(POD).terrace-regionserver.terrace.svc:7400
            - --masters=$(MASTERS)
            - --zone=$(ZONE)
            - --certs=/etc/terrace/certs
            - --set=log.format=json
            - --set=cache.size=4GiB
            - --set=memtable.size=1GiB
            - --set=fast.capacity=160GiB
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            # Kubernetes copies this label from the node to the pod. docs/deploy.md says from which version.
            - {name: ZONE, valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}}
          envFrom: [{configMapRef: {name: terrace}}, {secretRef: {name: terrace-store, optional: true}}]
          ports: [{name: grpc, containerPort: 7400}, {name: https, containerPort: 7401}]
          livenessProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: https, scheme: HTTPS}, timeoutSeconds: 5}
          resources: {requests: {cpu: "4", memory: 8Gi}, limits: {memory: 8Gi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/terrace}
            - {name: certs, mountPath: /etc/terrace/certs, readOnly: true}
      volumes: [{name: certs, secret: {secretName: terrace-certs}}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 200Gi}}
