#!/bin/sh
# Runs a command in new cgroups below the caller's, and removes them once it has ended.
set -eu
name=constellation-test-$$

own_cgroups() {
  if [ -e /sys/fs/cgroup/cgroup.controllers ]; then
    # In version 2 a cgroup that has processes gives its children no controllers.
    echo /sys/fs/cgroup
    return
  fi
  while IFS=: read -r _ controllers path; do
    folder=/sys/fs/cgroup/${controllers#name=}$path
    if [ -n "$controllers" ] && [ -d "$folder" ]; then echo "$folder"; fi
  done </proc/self/cgroup
}

make_cgroup() {
  mkdir "$1/$name"
  if [ -e "$1/cgroup.clone_children" ] && [ -e "$1/cpuset.cpus" ]; then
    cat "$1/cpuset.cpus" >"$1/$name/cpuset.cpus"
    cat "$1/cpuset.mems" >"$1/$name/cpuset.mems"
  fi
}

remove_cgroups() {
  for parent in $parents; do find "$parent/$name" -depth -type d -exec rmdir {} +; done
}

parents=$(own_cgroups)
trap remove_cgroups EXIT
for parent in $parents; do make_cgroup "$parent"; done
(
  for parent in $parents; do echo 0 >"$parent/$name/cgroup.procs"; done
  exec "$@"
)
