apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-agg
  labels:
    app.kubernetes.io/name: stream-agg
spec:
  # scaling.yaml sets the number of replicas.
  selector:
    matchLabels:
      app.kubernetes.io/name: stream-agg
  minReadySeconds: 10
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: stream-agg
    spec:
      # A stopping worker waits up to 20 s for Kafka, and 5 s more to leave its group.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      # The service's links would be variables that start with STREAM_AGG_, like settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: stream-agg
      containers:
        - name: worker
          image: stream-agg
          envFrom:
            - configMapRef:
                name: stream-agg
          ports:
            - name: http
              containerPort: 6066
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 5
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          # Refits run in a second process, which needs memory and spare CPU of its own.
          # The limit leaves room to unpack the largest gzip batch that a default topic takes.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: secrets, mountPath: /etc/stream-agg/secrets, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: secrets
          secret: {secretName: stream-agg, optional: true}
        - name: scratch
          emptyDir: {}
