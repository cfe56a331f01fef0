#!/bin/sh
# What systemd would do on a Kubernetes node, be it a sandbox or a virtual machine.
set -u
settings=/var/lib/node

# As under kubeadm's unit, the kubelet starts once there is a configuration and again if it ends.
run_kubelet() {
  until [ -e /var/lib/kubelet/config.yaml ] && [ -S /run/containerd/containerd.sock ]; do
    sleep 0.2
  done
  KUBELET_KUBEADM_ARGS=""
  # shellcheck disable=SC1091 # written by kubeadm
  if [ -e /var/lib/kubelet/kubeadm-flags.env ]; then . /var/lib/kubelet/kubeadm-flags.env; fi
  # shellcheck disable=SC2086 # one argument for each flag
  kubelet --config=/var/lib/kubelet/config.yaml --kubeconfig=/etc/kubernetes/kubelet.conf \
    --bootstrap-kubeconfig=/etc/kubernetes/bootstrap-kubelet.conf \
    --housekeeping-interval=50s $KUBELET_KUBEADM_ARGS
}

# A sandbox has no device-mapper, so its boot agent only proves that the key opens the disk.
wait_for_boot_agent() {
  constellation node-agent --no-map >>/var/log/node-agent.log 2>&1 &
  until curl --silent --fail http://127.0.0.1:9981/readyz; do sleep 0.2; done
}

if [ -e /etc/constellation/node-agent.yaml ]; then wait_for_boot_agent; fi
mount --make-rshared /
echo 1 >/proc/sys/net/ipv4/ip_forward
containerd --config $settings/containerd.toml >>/var/log/containerd.log 2>&1 &
if [ -e $settings/kube-proxy.yaml ]; then
  kube-proxy --config $settings/kube-proxy.yaml >>/var/log/kube-proxy.log 2>&1 &
fi
while true; do
  run_kubelet >>/var/log/kubelet.log 2>&1
  sleep 1
done
