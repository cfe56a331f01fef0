# Generated from lib/kubernetes/custom by `npm run generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: statedisks.constellation-ts.dev
spec:
  group: constellation-ts.dev
  scope: Cluster
  names:
    kind: StateDisk
    plural: statedisks
    singular: statedisk
    categories:
      - constellation
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Mount Point
          type: string
          jsonPath: .spec.mountPoint
        - name: Selected
          type: integer
          jsonPath: .status.selectedNodes
        - name: Ready
          type: integer
          jsonPath: .status.readyNodes
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Message
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          priority: 1
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          description: An encrypted disk on each selected node. Deleting it unmounts and wipes nothing.
          type: object
          required:
            - spec
          properties:
            spec:
              type: object
              required:
                - nodeSelector
                - device
                - mountPoint
              properties:
                nodeSelector:
                  description: The nodes that get this disk; {} selects all.
                  type: object
                  properties:
                    matchLabels:
                      type: object
                      additionalProperties:
                        type: string
                    matchExpressions:
                      type: array
                      maxItems: 64
                      items:
                        type: object
                        required:
                          - key
                          - operator
                        properties:
                          key:
                            type: string
                          operator:
                            type: string
                            enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                          values:
                            type: array
                            items:
                              type: string
                device:
                  description: Exactly one way to find the device on each node. Only a blank one is formatted.
                  type: object
                  properties:
                    path:
                      type: string
                      allOf:
                        - pattern: ^[^\p{Cc}]+$
                        - pattern: ^\/.*
                      maxLength: 255
                    serial:
                      type: string
                      pattern: ^[^\p{Cc}]+$
                      maxLength: 255
                    partitionLabel:
                      type: string
                      pattern: ^[^\p{Cc}]+$
                      maxLength: 255
                  minProperties: 1
                  maxProperties: 1
                mountPoint:
                  description: An empty folder on the node, below one of agent.mountRoots.
                  type: string
                  pattern: ^(\/\w[\w.:@+=-]*)+$
                  maxLength: 255
                folders:
                  description: Made on the disk once it is mounted.
                  type: array
                  default: []
                  maxItems: 64
                  items:
                    type: string
                    pattern: ^\w[\w.-]*(\/\w[\w.-]*)*$
                mountOptions:
                  type: array
                  default: []
                  items:
                    type: string
                    pattern: ^\w[\w=.:-]*$
                filesystem:
                  type: string
                  enum:
                    - ext4
                    - xfs
                  default: ext4
                integrity:
                  description: "dm-integrity: a changed sector is an I/O error."
                  type: boolean
                  default: true
                pbkdf:
                  type: string
                  enum:
                    - argon2id
                    - pbkdf2
                  default: argon2id
                growOnline:
                  description: Grow with the device, without a reboot.
                  type: boolean
                  default: false
                wipe:
                  description: The fingerprint of content that may be overwritten.
                  type: string
                  pattern: ^[0-9a-f]{64}$
              x-kubernetes-validations:
                - rule: self.device == oldSelf.device
                  message: device cannot change; make a new resource
                - rule: self.mountPoint == oldSelf.mountPoint
                  message: mountPoint cannot change; make a new resource
                - rule: self.filesystem == oldSelf.filesystem
                  message: filesystem cannot change; make a new resource
                - rule: self.integrity == oldSelf.integrity
                  message: integrity cannot change; make a new resource
                - rule: "!(self.integrity && self.growOnline)"
                  message: "growOnline needs integrity: false"
            status:
              type: object
              properties:
                observedGeneration:
                  description: The generation that this status describes.
                  type: integer
                conditions:
                  type: array
                  items:
                    type: object
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - lastTransitionTime
                    properties:
                      type:
                        type: string
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                      reason:
                        type: string
                      message:
                        type: string
                      lastTransitionTime:
                        type: string
                        format: date-time
                      observedGeneration:
                        type: integer
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                selectedNodes:
                  type: integer
                readyNodes:
                  type: integer
                nodes:
                  description: Up to 100 of the selected nodes, those that are not ready first.
                  type: array
                  items:
                    type: object
                    required:
                      - name
                      - ready
                      - reason
                      - message
                    properties:
                      name:
                        type: string
                      ready:
                        type: boolean
                      reason:
                        type: string
                      message:
                        type: string
          x-kubernetes-validations:
            - rule: self.metadata.name.matches('^[^.]{1,63}$')
              message: the name may have up to 63 characters and no dot
