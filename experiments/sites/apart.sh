#!/bin/sh
# Runs a command in a Linux network namespace of its own. The ports that it opens there cannot be
# reached from another machine, nor by another user of this one. Its files are shared as usual.
[ "$(id -u)" = 0 ] || as_self="--map-current-user --keep-caps"
exec unshare $as_self --net sh -c 'PATH=$PATH:/usr/sbin ip link set lo up && exec "$@"' sh "$@"
