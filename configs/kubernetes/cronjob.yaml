# Builds a table on four pods every night.
#
#   kubectl create secret generic keyship-cluster --from-literal=secret="$(openssl rand -hex 32)"
#   kubectl apply -f configs/kubernetes/cronjob.yaml
#   kubectl create job --from=cronjob/keyship-users keyship-users-now
#
# To change the number of pods, change `completions`, `parallelism` and `--hosts` together.

apiVersion: v1
kind: ServiceAccount
metadata:
  name: keyship-users
  annotations:
    # On EKS: a role with the policies input.json and writer.json of configs/iam.
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/keyship-users
---
# Gives each pod the name JOB-INDEX.keyship-users.
apiVersion: v1
kind: Service
metadata:
  name: keyship-users
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app: keyship-users
  ports:
    - name: keyship
      port: 7400
---
# Only the job's own pods have a reason to connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: keyship-users
spec:
  podSelector:
    matchLabels:
      app: keyship-users
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app: keyship-users
      ports:
        - port: 7400
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: keyship-users
spec:
  schedule: "17 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # Each pod gets its JOB_COMPLETION_INDEX, which is keyship's --host-index.
      completionMode: Indexed
      completions: 4
      parallelism: 4
      # One failure ends all four pods, and their replacements resume the build: twice at most.
      backoffLimit: 8
      activeDeadlineSeconds: 14400
      podFailurePolicy:
        rules:
          # A gate or a hold refused the version, and would again.
          - action: FailJob
            onExitCodes:
              operator: In
              values: [3]
      template:
        metadata:
          labels:
            app: keyship-users
        spec:
          subdomain: keyship-users
          serviceAccountName: keyship-users
          restartPolicy: Never
          terminationGracePeriodSeconds: 30
          securityContext:
            runAsNonRoot: true
            fsGroup: 65532
          containers:
            - name: keyship
              # Built from configs/Dockerfile.
              image: registry.example.com/keyship:0.1.0
              args:
                - build
                - s3://example-bucket/exports/users/
                - --key=id
                - --to=s3://example-bucket/tables/users
                - --hosts=$(JOB)-0.keyship-users:7400,$(JOB)-1.keyship-users:7400,$(JOB)-2.keyship-users:7400,$(JOB)-3.keyship-users:7400
                # Long enough for new nodes to start and pull the image.
                - --connect-timeout=10m
                - --workers=4
                - --memory=6GiB
                - --temp-dir=/scratch
                - --json
              env:
                - name: JOB
                  valueFrom:
                    fieldRef:
                      fieldPath: metadata.labels['batch.kubernetes.io/job-name']
                - name: KEYSHIP_CLUSTER_SECRET
                  valueFrom:
                    secretKeyRef:
                      name: keyship-cluster
                      key: secret
                - name: AWS_REGION
                  value: us-east-1
              ports:
                - containerPort: 7400
              resources:
                requests:
                  cpu: "4"
                  memory: 8Gi
                  ephemeral-storage: 50Gi
                limits:
                  memory: 8Gi
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
              volumeMounts:
                - name: scratch
                  mountPath: /scratch
          volumes:
            - name: scratch
              emptyDir: {}
