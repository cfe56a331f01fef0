{{- $this := list . "test" -}}
apiVersion: v1
kind: Pod
metadata:
  {{- include "constellation.metadata" $this | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "constellation.restrictedPod" . | nindent 2 }}
  {{- include "constellation.pullSecrets" . | nindent 2 }}
  nodeSelector:
    kubernetes.io/os: linux
  tolerations:
    {{- toYaml .Values.joinService.tolerations | nindent 4 }}
  containers:
    - name: check
      {{- include "constellation.image" . | nindent 6 }}
      args:
        - check
        - --endpoint=$(CONSTELLATION_JOIN_SERVICE_SERVICE_HOST)
        - --cluster-public-key=$(CLUSTER_PUBLIC_KEY)
      env:
        - name: CLUSTER_PUBLIC_KEY
          valueFrom:
            configMapKeyRef: { name: constellation-cluster, key: clusterPublicKey }
      {{- include "constellation.restrictedContainer" . | nindent 6 }}
      resources:
        requests: { cpu: 10m, memory: 64Mi }
        limits: { memory: 256Mi }
