apiVersion: v1
kind: Service
metadata: {name: terrace-master, namespace: terrace}
spec:
  clusterIP: None
  # Servers must resolve each other's names in order to become ready.
  publishNotReadyAddresses: true
  selector: {app: terrace-master}
  ports: [{name: grpc, port: 7400}, {name: https, port: 7401}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: terrace-master, namespace: terrace}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: terrace-master}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: terrace-master, namespace: terrace}
spec:
  serviceName: terrace-master
  replicas: 3
  podManagementPolicy: Parallel
  # Time for a restarted server to catch up before the next one stops.
  minReadySeconds: 30
  selector: {matchLabels: {app: terrace-master}}
  template:
    metadata: {labels: {app: terrace-master}}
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
              labelSelector: {matchLabels: {app: terrace-master}}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          labelSelector: {matchLabels: {app: terrace-master}}
      containers:
        - name: terrace
          image: terrace:0.1.0
          args:
            - master
            - --data-dir=/var/lib/terrace
            - --store=$(STORE)
            - --listen=0.0.0.0:7400
            - --http-listen=0.0.0.0:7401
            - --advertise=$(POD).terrace-master.terrace.svc:7400
            - --peers=$(MASTERS)
            - --certs=/etc/terrace/certs
            - --set=log.format=json
          env: [{name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}]
          envFrom: [{configMapRef: {name: terrace}}, {secretRef: {name: terrace-store, optional: true}}]
          ports: [{name: grpc, containerPort: 7400}, {name: https, containerPort: 7401}]
          livenessProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: https, scheme: HTTPS}, timeoutSeconds: 5}
          resources: {requests: {cpu: "1", memory: 1Gi}, limits: {memory: 1Gi}}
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
        resources: {requests: {storage: 5Gi}}
