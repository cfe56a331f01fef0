apiVersion: v2
name: constellation-ts
description: Attested node admission and encrypted state disks.
type: application
version: 0.1.0
appVersion: 0.1.0
# For field selectors on custom resources, and the Node's name in a pod's token.
kubeVersion: ">=1.32.0-0"
keywords: [attestation, tpm, disk-encryption]
