#!/bin/sh
# Run a command with a network, mounts and process ids of its own.
# Nothing that it starts can reach this machine's network, or outlive the command.
set -e

if [ "$$" != 1 ]; then
    exec unshare --map-root-user --net --mount --pid --fork --kill-child --mount-proc sh "$0" "$@"
fi

mount -t tmpfs none /run
echo "127.0.0.1 localhost" > /run/hosts
echo "hosts: files" > /run/nsswitch.conf
mount --bind /run/hosts /etc/hosts
mount --bind /run/nsswitch.conf /etc/nsswitch.conf
ip link set lo up
unset http_proxy https_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY

# The shell stays as process 1, which collects orphans.
CEC_ISOLATED=1 "$@"
exit
