#!/bin/busybox sh
# Process 1 of a node. There is no login: all that a node does starts here.
# shellcheck shell=dash
export PATH=/usr/sbin:/usr/bin HOME=/tmp DM_DISABLE_UDEV=1
scripts=/opt/constellation/guest
config=/run/node-agent.json
service=/state/join-service

mount_scratch_space() {
  for folder in /mnt /run /tmp /var/lib; do
    mount -t tmpfs -o mode=755 tmpfs $folder
  done
  mkdir -m 700 /run/cryptsetup /run/lock
}

# There is no udev to make these. Opening loop-control loads the loop module.
make_device_files() {
  [ -e /dev/loop-control ] || mknod /dev/loop-control c 10 237
  ln -s /proc/self/fd /dev/fd
  ln -s fd/0 /dev/stdin
  ln -s fd/1 /dev/stdout
  ln -s fd/2 /dev/stderr
}

# The host chooses these freely. They are not measured, so nodes of one role measure the same.
read_name_and_ip() {
  read -r NODE_NAME </sys/class/dmi/id/product_serial
  read -r NODE_IP </sys/class/dmi/id/product_sku
  export NODE_NAME NODE_IP
  hostname "$NODE_NAME"
}

# Nodes are known by loopback addresses of the host. Sending the cluster's /24 out through QEMU
# gives those addresses the same meaning in here. There is no other route, and no DNS.
start_network() {
  sysctl -q -w net.ipv6.conf.all.disable_ipv6=1 net.ipv4.conf.eth0.route_localnet=1
  ip link set lo up
  ip address del 127.0.0.1/8 dev lo
  ip address add 127.0.0.1/32 dev lo
  ip address add 10.0.2.15 peer 10.0.2.2 dev eth0
  ip link set eth0 up
  ip route add "${NODE_IP%.*}.0/24" via 10.0.2.2
}

# The configuration holds the cluster key, so it comes from the measured command line.
write_agent_config() {
  read -r command_line </proc/cmdline
  for word in $command_line; do
    case $word in
      constellation.config=*) decode_base64url "${word#*=}" >$config ;;
    esac
  done
}

decode_base64url() {
  text=$1
  while [ $((${#text} % 4)) != 0 ]; do text="$text="; done
  echo "$text" | tr _- /+ | base64 -d
}

start_hooks() {
  for hook in "/etc/mini/$1"/*; do
    if [ -x "$hook" ]; then "$hook" & fi
  done
}

keep_running() {
  while true; do
    "$1"
    echo "init: $1 ended with status $?; starting it again"
    sleep 1
  done
}

node_agent() {
  set -- --config $config --name "$NODE_NAME" --advertise "$NODE_IP"
  if [ -x /etc/mini/node-agent ]; then
    /etc/mini/node-agent "$@"
  else
    constellation node-agent "$@"
  fi
}

join_service() {
  constellation join-service --master-secret $service/constellation-mastersecret.json \
    --state $service/constellation-state.yaml --store $service/store --seed-control-planes \
    --health-listen 0.0.0.0
}

start_workload() {
  mkdir -p /run/workload/cgi-bin
  ln -s $scripts/workload.sh /run/workload/cgi-bin/note
  httpd -p 0.0.0.0:8080 -h /run/workload
}

# All of this lives on the state disk, which is mounted once the agent is ready.
run_when_unlocked() {
  until wget -q -O /dev/null http://127.0.0.1:9981/readyz 2>/dev/null; do sleep 0.5; done
  start_workload
  start_hooks ready.d
  until [ -e $service ]; do sleep 0.5; done
  keep_running join_service
}

mount_scratch_space
make_device_files
read_name_and_ip
start_network
write_agent_config
read -r uptime _ </proc/uptime
echo "init: $NODE_NAME is up at $NODE_IP, $uptime s after the kernel started"

start_hooks start.d
if [ -e $config ]; then keep_running node_agent & fi
run_when_unlocked &
# Waiting also reaps orphans.
while true; do wait; done
