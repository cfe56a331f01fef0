#!/bin/busybox sh
# The initrd: mounts the root under dm-verity, with the hash from the measured command line.
# shellcheck shell=dash
export PATH=/bin:/sbin DM_DISABLE_UDEV=1

fail() {
  echo "initrd: $1; powering off"
  exec busybox poweroff -f
}

read_command_line() {
  read -r command_line </proc/cmdline
  for word in $command_line; do
    case $word in
      verity.root_hash=*) root_hash=${word#*=} ;;
      verity.data_blocks=*) blocks=${word#*=} ;;
    esac
  done
}

find_root_disk() {
  for folder in /sys/block/vd*; do
    read -r serial <"$folder/serial"
    [ "$serial" = mini-root ] && disk=/dev/${folder##*/} && return
  done
  return 1
}

# A block that fails its hash, now or later, restarts the machine; QEMU takes that as power-off.
map_root() {
  geometry="1 $disk $disk 4096 4096 $blocks $blocks"
  dmsetup create root --readonly \
    --table "0 $((blocks * 8)) verity $geometry sha256 $root_hash - 1 restart_on_corruption"
}

# The shell finds busybox's other commands through /proc.
busybox mkdir -p /dev /proc /root /sys
busybox mount -t proc proc /proc
mount -t devtmpfs devtmpfs /dev
mount -t sysfs sysfs /sys
for module in /modules/*; do
  insmod "$module"
done

read_command_line
find_root_disk || fail "there is no root disk"
map_root || fail "the root cannot be mapped"
mount -t squashfs -o ro /dev/mapper/root /root || fail "the root failed verification"

for folder in /dev /sys /proc; do
  mount --move $folder /root$folder
done
exec busybox switch_root /root /sbin/init
