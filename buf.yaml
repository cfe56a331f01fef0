version: v2
modules:
  - path: lib/protocol/proto
lint:
  use: [STANDARD]
