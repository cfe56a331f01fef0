#!/bin/sh
# Run once in a node's sandbox. Keeps its kubelet and privileged pods away from the machine's own
# devices, cgroups and kernel settings.
set -eu

private_devices() {
  mkdir /run/dev
  mount -t tmpfs -o mode=755 tmpfs /run/dev
  for name in null zero full random urandom tty; do cp -a /dev/$name /run/dev/; done
  cp -a /dev/null /run/dev/kmsg
  mkdir /run/dev/pts /run/dev/shm
  mount -t devpts -o newinstance,ptmxmode=666 devpts /run/dev/pts
  ln -s pts/ptmx /run/dev/ptmx
  ln -s /proc/self/fd /run/dev/fd
  umount --lazy /dev
  mount --move /run/dev /dev
}

# Mounted anew, each hierarchy shows only the sandbox's part.
private_cgroups() {
  hierarchies=$(sed -n 's/^[0-9]*:\([^:][^:]*\):.*/\1/p' /proc/self/cgroup)
  umount --lazy /sys
  mount -t sysfs -o ro sysfs /sys
  if [ -z "$hierarchies" ]; then
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    mkdir /sys/fs/cgroup/init
    for pid in $(cat /sys/fs/cgroup/cgroup.procs); do
      echo "$pid" >/sys/fs/cgroup/init/cgroup.procs 2>/dev/null || true
    done
    return
  fi
  mount -t tmpfs -o mode=755 tmpfs /sys/fs/cgroup
  for controllers in $hierarchies; do
    mkdir "/sys/fs/cgroup/${controllers#name=}"
    mount -t cgroup -o "$controllers" cgroup "/sys/fs/cgroup/${controllers#name=}"
  done
}

# The kubelet insists on setting these, which no namespace covers. It gets copies.
private_sysctls() {
  mount --bind /proc/sys /proc/sys
  mount --bind /proc/sys/net /proc/sys/net
  mount -o remount,bind,ro /proc/sys
  mkdir /run/sysctl
  for name in vm/overcommit_memory vm/panic_on_oom kernel/panic kernel/panic_on_oops \
    kernel/keys/root_maxkeys kernel/keys/root_maxbytes; do
    cat /proc/sys/$name >"/run/sysctl/${name##*/}"
    mount --bind "/run/sysctl/${name##*/}" /proc/sys/$name
  done
}

private_devices
private_cgroups
private_sysctls
# In memory, because the agent makes mount points immutable, and those could not be removed.
mount -t tmpfs tmpfs /mnt
