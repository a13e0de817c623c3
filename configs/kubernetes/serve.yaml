# Serves two tables from three pods, at keyship:6379 and http://keyship.
#
#   kubectl create secret generic keyship-serve --from-literal=token="$(openssl rand -hex 32)"
#   kubectl apply -f configs/kubernetes/serve.yaml
#
# Each pod holds whole tables and follows the bucket by itself, so scale by `replicas`.

apiVersion: v1
kind: ServiceAccount
metadata:
  name: keyship-serve
  annotations:
    # On EKS: a role with the policy reader.json of configs/iam.
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/keyship-serve
---
apiVersion: v1
kind: Service
metadata:
  name: keyship
spec:
  selector:
    app: keyship-serve
  ports:
    - name: redis
      port: 6379
      targetPort: redis
    - name: http
      port: 80
      targetPort: http
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: keyship-serve
spec:
  replicas: 3
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app: keyship-serve
  template:
    metadata:
      labels:
        app: keyship-serve
    spec:
      serviceAccountName: keyship-serve
      # More than the pause below and --drain-timeout together.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
      containers:
        - name: keyship
          # Built from configs/Dockerfile.
          image: registry.example.com/keyship:0.1.0
          args:
            - serve
            - users=s3://example-bucket/tables/users
            - prices=s3://example-bucket/tables/prices
            - --redis=0.0.0.0:6379
            - --http=0.0.0.0:8080
            - --cache=/var/cache/keyship
            - --threads=2
          env:
            - name: KEYSHIP_SERVE_TOKEN
              valueFrom:
                secretKeyRef:
                  name: keyship-serve
                  key: token
            - name: AWS_REGION
              value: us-east-1
          ports:
            - name: redis
              containerPort: 6379
            - name: http
              containerPort: 8080
          # The process answers while it downloads, so a large table needs no startup probe.
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 2
          lifecycle:
            # Keeps accepting until the Service has stopped sending new clients here.
            preStop:
              sleep:
                seconds: 5
          resources:
            # Mapped rows count as the pod's memory. During a swap it holds both versions' shards.
            requests:
              cpu: "2"
              memory: 4Gi
              ephemeral-storage: 10Gi
            limits:
              memory: 4Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
          volumeMounts:
            - name: cache
              mountPath: /var/cache/keyship
      volumes:
        # It outlives the container but not the pod. For new pods to start while the bucket is
        # down, use a StatefulSet with a volume for each.
        - name: cache
          emptyDir: {}
