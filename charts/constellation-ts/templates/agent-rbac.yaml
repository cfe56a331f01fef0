{{- if .Values.agent.enabled }}
{{- $this := list . "agent" -}}
{{ include "constellation.account" $this }}
---
# The agent only reads. What it has to say goes to the JoinService, with its evidence.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "constellation.clusterMetadata" $this | nindent 2 }}
rules:
  - apiGroups: [constellation-ts.dev]
    resources: [statedisks]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "constellation.metadata" $this | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [constellation-cluster]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [services]
    resourceNames: [constellation-join-service]
    verbs: [list, watch]
{{- end }}
