{{- $this := list . "operator" -}}
{{ include "constellation.account" $this }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "constellation.clusterMetadata" $this | nindent 2 }}
rules:
  - apiGroups: [constellation-ts.dev]
    resources: [attestationpolicies, attestednodes, statedisks]
    verbs: [list, watch]
  - apiGroups: [constellation-ts.dev]
    resources: [attestationpolicies/status, attestednodes/status, statedisks/status]
    verbs: [patch]
  # To forget machines that nobody approved.
  - apiGroups: [constellation-ts.dev]
    resources: [attestednodes]
    verbs: [delete]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch, patch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "constellation.metadata" $this | nindent 2 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [constellation-operator]
    verbs: [get, patch, delete]
