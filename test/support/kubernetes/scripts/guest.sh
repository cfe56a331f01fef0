#!/bin/busybox sh
# Runs at the start of a virtual machine: joins the cluster's network, mounts the disk with the
# programs, and becomes a Kubernetes node if there is a disk for that.
# shellcheck shell=dash
set -eu

disk_with_serial() {
  for folder in /sys/block/vd*; do
    if [ "$(cat "$folder/serial")" = "$1" ]; then echo "/dev/${folder##*/}"; fi
  done
}

join_network() {
  ip address flush dev eth0
  ip address add "$NODE_IP/24" dev eth0
  ip route add default via "${NODE_IP%.*}.1"
}

# A child of process 1 keeps asking for a boot agent, which a node lacks. Emulated, that is costly.
stop_asking_for_boot_agent() {
  for pid in $(pidof init); do
    if [ "$pid" != 1 ]; then kill "$pid" || true; fi
  done
}

become_node() {
  for module in /tools/modules/*; do insmod "$module"; done
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  mkdir -p /dev/pts /dev/shm
  mount -t devpts devpts /dev/pts
  mount -t ext4 "$1" /disk
  mkdir -p /disk/mnt /disk/var/log
  ln -sfn /run /disk/var/run
  umount /var/lib /mnt
  for folder in /var /mnt /etc/kubernetes; do mount --bind "/disk$folder" $folder; done
  stop_asking_for_boot_agent
  # The emulated processor should go to the pods, and not to collecting garbage.
  renice -n 5 -p $$
  GOGC=400 PATH=/tools/bin:$PATH exec dash /tools/node.sh
}

join_network
mount -t ext4 -o ro "$(disk_with_serial tools)" /tools
node_disk=$(disk_with_serial node)
if [ -n "$node_disk" ]; then become_node "$node_disk"; fi
