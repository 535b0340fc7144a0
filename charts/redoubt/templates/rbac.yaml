apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "redoubt.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "redoubt.labels" . | nindent 4 }}
---
{{ include "redoubt.grant" (dict "root" . "purpose" "clusters" "namespace" .Values.watchNamespace) }}
---
{{ include "redoubt.grant" (dict "root" . "purpose" "placement") }}
---
{{ include "redoubt.grant" (dict "root" . "purpose" "election" "namespace" .Release.Namespace) }}
