# One substation's daemon. Each folder in ../substations gives it a name and a configuration.
apiVersion: v1
kind: Service
metadata:
  name: feederscope
spec:
  selector:
    app.kubernetes.io/name: feederscope
  ports:
    - name: http
      port: 8750
      targetPort: http
---
# A StatefulSet never runs two pods of one name, so two daemons never command one substation.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: feederscope
spec:
  serviceName: feederscope
  replicas: 1
  # The default waits for a pod to be ready before it replaces it, so a wrong one would stay.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: feederscope
  template:
    metadata:
      labels:
        app.kubernetes.io/name: feederscope
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: daemon
          image: feederscope
          args: [run, /etc/feederscope/daemon.toml, --log, json]
          ports:
            - name: http
              containerPort: 8750
          # Not /readyz: operators need the console most when there is no estimate.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
            failureThreshold: 6
          # For one feeder. With more, see Sizing in docs/deployment.md, and set `workers`.
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: config, mountPath: /etc/feederscope, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/feederscope, readOnly: true }
            - { name: data, mountPath: /var/lib/feederscope }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: config
          configMap:
            name: feederscope
        - name: secrets
          secret:
            secretName: feederscope
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 25Gi
