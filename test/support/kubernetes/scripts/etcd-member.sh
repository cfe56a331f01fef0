#!/bin/busybox sh
# Runs once a boot agent has mounted /state: a member of the etcd that the command line describes.
# shellcheck shell=dash
members=$(sed -n 's/.* etcd_members=\([^ ]*\).*/\1/p' /proc/cmdline)
until [ -x /tools/bin/etcd ]; do sleep 0.2; done
exec /tools/bin/etcd --name "$NODE_NAME" --data-dir /state/etcd --log-level error \
  --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls "http://$NODE_IP:2379" \
  --listen-peer-urls http://0.0.0.0:2380 --initial-advertise-peer-urls "http://$NODE_IP:2380" \
  --initial-cluster "$members" --heartbeat-interval 500 --election-timeout 5000
