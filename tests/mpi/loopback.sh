#!/bin/sh
# loopback.sh COMMAND...: run it where the only network is loopback. Needs root.
exec unshare --net sh -ec '
  ip link set lo up
  ip addr add 127.0.0.2/8 dev lo # host names do not resolve without a second address
  exec "$@"' sh "$@"
