#!/bin/sh
# Process 1 of a sandbox. It hides the machine's state, then reaps orphans until its input ends.
# Usage: sandbox.sh NAME DISK, where the folder DISK keeps what is written to /etc and /var.
set -eu
name=$1
disk=$2

hostname "$name"
ip link set lo up
mkdir -p "$disk/etc" "$disk/etc-work"
mount -t overlay -o "lowerdir=/etc,upperdir=$disk/etc,workdir=$disk/etc-work" overlay /etc
for folder in /var/lib /var/log; do
  mkdir -p "$disk$folder"
  mount --bind "$disk$folder" $folder
done
mount -t tmpfs -o mode=755 tmpfs /run

rm -f /etc/hosts /etc/resolv.conf
echo "127.0.0.1 localhost $name" >/etc/hosts
echo "nameserver 127.0.0.1" >/etc/resolv.conf

echo ready
exec 3<&0
cat <&3 &
wait $!
