{{- $monitoring := .Values.monitoring }}
{{- $this := list . "monitoring" }}
{{- if $monitoring.serviceMonitor }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "constellation.metadata" $this | nindent 2 }}
spec:
  clusterIP: None
  # A replica that waits for its master secret is not ready, and is worth watching.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: constellation-ts
  ports:
    - { name: health, port: 9980, targetPort: health }
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "constellation.metadata" $this | nindent 2 }}
    {{- with $monitoring.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "constellation.selector" $this | nindent 6 }}
  endpoints:
    - port: health
{{- end }}
{{- if $monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "constellation.metadata" $this | nindent 2 }}
    {{- with $monitoring.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "constellation.metadata" $this | nindent 2 }}
    {{- toYaml (merge (dict) $monitoring.labels (dict "grafana_dashboard" "1")) | nindent 4 }}
data:
  constellation-ts.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
